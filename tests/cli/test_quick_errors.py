"""Help, and mistakes in flags or columns, come back without the wait for TensorFlow."""

import json

import casp_keras as casp
from tests.support.reference import run_python

RUN_EACH = """
import contextlib, io, json, os, sys
from casp_keras.cli.app import main

os.chdir(sys.argv[1])
os.environ["TF_CONFIG"] = '{"cluster": {}}'
results = {}
for command in sys.argv[2:]:
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        try:
            main(command.split())
        except SystemExit as stop:
            results[command] = stop.code, said.getvalue(), "tensorflow" in sys.modules
print(json.dumps(results))
"""
LOG = "--duration minutes --session date"
CASES = {
    "--help": (0, "replan"),
    "fit --help": (0, "Learn from a log"),
    "check log.csv": (0, "casp fit log.csv --duration minutes --session date"),
    f"fit log.csv {LOG} --out new --break noon": (1, "noon"),
    f"fit log.csv {LOG} --out new --drop cancelled": (1, "status=cancelled"),
    f"fit log.csv {LOG} --out new --idle-cost much": (2, "--idle-cost"),
    f"fit log.csv {LOG} --out new --idle-cost -1": (1, "-1"),
    f"fit log.csv {LOG} --out new --method eio": (1, "eio"),
    f"fit log.csv {LOG} --out new --features vizit": (1, "vizit"),
    f"fit log.csv {LOG} --out new --no-show mised": (1, "mised"),
    f"fit log.csv {LOG} --out new --image scan": (1, "scan"),
    f"fit log.csv {LOG} --out new --distribute": (1, "TF_CONFIG"),
    f"fit log.parquet {LOG} --out new --stream --features vizit": (1, "vizit"),
    f"compare log.csv {LOG} --features vizit": (1, "vizit"),
    f"compare log.csv {LOG} --methods ieo,eio": (1, "eio"),
    f"compare log.csv {LOG} --folds 1": (1, "folds"),
    "schedule model log.csv --out list.csv": (1, "Room no."),
    "schedule model log.csv --out list.csv --opens noonish": (1, "noonish"),
    "replan model log.csv --now 09:00 --finished 1 --out list.csv": (1, "Room no."),
    "plan log.csv --mean minutes --std sprad --out list.csv": (1, "sprad"),
    "plan log.csv --mean minutes --std visit --out list.csv": (1, "visit"),
    "plan log.csv --mean minutes --std age --out list.csv --break 12:00-13:00": (1, "--opens"),
    "export nowhere --out saved": (1, "nowhere"),
    "reproduce table3": (2, "table3"),
}


def test_no_mistake_waits_for_tensorflow(fitted, tmp_path):
    log = casp.generate_clinic_log(20)
    log.to_csv(tmp_path / "log.csv", index=False)
    log.to_parquet(tmp_path / "log.parquet")
    fitted.save(tmp_path / "model")
    results = json.loads(run_python(RUN_EACH, tmp_path, *CASES))
    for command, (expected, cause) in CASES.items():
        code, said, loaded = results[command]
        assert (code, cause in said, loaded) == (expected, True, False), f"{command}: {said}"
