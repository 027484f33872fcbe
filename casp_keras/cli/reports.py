"""What the commands that write a page and a JSON file share."""

import json
from pathlib import Path
from typing import Any

from casp_keras.cli.messages import say
from casp_keras.cli.outputs import check_output
from casp_keras.core.errors import CaspError


def check_outputs(log: Path, report: Path | None, json_file: Path | None) -> None:
    for out in filter(None, (report, json_file)):
        if out.is_dir() or (report and json_file and report.resolve() == json_file.resolve()):
            raise CaspError(f"Each output needs a file of its own, but {out} is taken. Choose another name.")
        check_output(out, log)


def write_outputs(result: Any, report: Path | None, json_file: Path | None) -> None:
    """Write a `Comparison` or a `Monitoring` as the JSON file and the report that were asked for."""
    from casp_keras.files.replacing import replacing_file

    if json_file is not None:
        with replacing_file(json_file) as partial:
            partial.write_text(json.dumps(result.to_dict(), indent=2), encoding="utf-8")
        say(f"Wrote {json_file}.")
    if report is not None:
        result.write_report(report)
        say(f"Wrote {report}.")
