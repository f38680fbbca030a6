"""`heatlab report`: draw the report of a run, a lab or a study again."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run, lab or study.")],
) -> None:
    """Draw the report of a run, lab or study, finished or not."""
    from heatlab.scenarios.studies.folder import StudyFolder

    if (study := StudyFolder(directory)).manifest_path.is_file():
        from heatlab.scenarios.studies.report.page import write_study_report

        print(write_study_report(study))
        return
    from heatlab.scenarios.report.page import write_report
    from heatlab.twin.records.folder import RunFolder

    print(write_report(RunFolder.open(directory)))
