"""Rules with a usual share of offending rows: how they are proposed, measured and limited."""

from evidc_airflow.core.judge.profiles.checks import CHECKS, check_of, kind_of
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import Observation, Profile
from evidc_airflow.core.judge.profiles.reading import Reading
from evidc_airflow.core.judge.profiles.view import LoadView

__all__ = ["CHECKS", "LoadView", "Observation", "Past", "Profile", "Reading", "check_of", "kind_of"]
