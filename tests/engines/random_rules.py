"""Random rules of every form, and rows with awkward text to try them on."""

from evidc_airflow.core.rules import declare
from evidc_airflow.errors import RuleError
from tests import naive

TEXTS = ["a", "A", "a ", "á", "it's", "100%", "%s :b ?", "\\", "\\' OR 1=1 --", "{0}", None]
ODD = 'odd "name" %'
COLUMNS = {"a": "INTEGER", "b": "INTEGER", "x": "DOUBLE PRECISION", ODD: "VARCHAR(20)"}
ODD_CELL = '"odd ""name"" %"'


def fill(site, rows):
    def spelled(value):
        is_escaped = site.dialect == "mariadb" and isinstance(value, str)
        return value.replace("\\", "\\\\") if is_escaped else value

    site.insert([{name: spelled(value) for name, value in row.items()} for row in rows])


def random_rule(chance):
    def predicate():
        row, other = chance.choice(["ts", "ts", "st", "tt"])
        if chance.random() < 0.3:
            text = "'" + chance.choice(TEXTS[:-1]).replace("'", "''") + "'"
            right = chance.choice([text, f"s.{ODD_CELL}"])
            return f"t.{ODD_CELL} {chance.choice(['=', '!='])} {right}"
        left, right = chance.sample("abx", 2)
        options = [f"{other}.{right}", chance.choice(["1", "1.5", "-2"])]
        options += [f"{other}.{left}"] * 3 * (row != other)
        return f"{row}.{left} {chance.choice(list(naive.COMPARE))} {chance.choice(options)}"

    while True:
        try:
            text = f"not({' and '.join(predicate() for _ in range(chance.randint(1, 4)))})"
            return str(declare([text])[0].rule)
        except RuleError:  # it contradicts itself
            continue


def random_rows(chance, count):
    numbers = [None, *range(5)]
    return [
        {
            "id": n,
            "a": chance.choice(numbers),
            "b": chance.choice(numbers),
            "x": chance.choice([None, 0.5, 1.0, 1.5, 2.0, 3.0]),
            ODD: TEXTS[n % len(TEXTS)],
        }
        for n in range(count)
    ]
