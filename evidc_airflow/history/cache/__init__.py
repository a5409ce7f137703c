"""An encrypted copy of the checked rows, so that a run reads only its load from the warehouse."""


class CacheMiss(Exception):
    """The cache cannot serve this run, which reads the whole table and builds it again."""


class DamagedCache(CacheMiss):
    """The cache is missing, damaged or out of step with the table."""
