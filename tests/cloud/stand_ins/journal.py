"""A stand-in's arguments, and the statements that it has received."""

import json
import sys
from pathlib import Path

HOST = "127.0.0.1"
PORT, FOLDER = int(sys.argv[1]), Path(sys.argv[2])


def note(sql, **facts):
    with (FOLDER / "journal").open("a") as journal:
        print(json.dumps({"sql": sql, **facts}), file=journal)
