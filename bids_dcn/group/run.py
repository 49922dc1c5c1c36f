"""The group level, from a processed study to ``group/`` and ``group.html``."""

from pathlib import Path

from bids_dcn.bids.dataset import list_subjects
from bids_dcn.bids.derivatives import check_format, locked, remove_partials
from bids_dcn.bids.names import sidecar
from bids_dcn.errors import OutputError
from bids_dcn.group.analysis import Analysis, analyse
from bids_dcn.group.options import GroupOptions
from bids_dcn.group.page import write_page
from bids_dcn.group.participants import TABLE_NAME
from bids_dcn.group.tables import TABLES, table_path, write_tables

FOLDER_NAME = "group"
PAGE_NAME = "group.html"


def run_group(bids_dir: Path, output_dir: Path, options: GroupOptions) -> Analysis:
    """Analyse a study and replace every output of an earlier group run. A refusal changes nothing."""
    # The group level reads no image, so the table alone makes a dataset.
    if not (bids_dir / TABLE_NAME).exists():
        list_subjects(bids_dir)
    check_format(output_dir)
    analysis = analyse(bids_dir, output_dir, options)
    with locked(output_dir, FOLDER_NAME):
        _remove_outputs(output_dir)
        tables = write_tables(output_dir / FOLDER_NAME, analysis)
        write_page(output_dir / PAGE_NAME, analysis, tables)
    return analysis


def _remove_outputs(root: Path) -> None:
    """Old tests must not pass for those of the new tables. A user's own files in the folder stay."""
    tables = [table_path(root / FOLDER_NAME, name) for name in TABLES]
    try:
        remove_partials(root, PAGE_NAME, f"{FOLDER_NAME}/*")
        for path in (root / PAGE_NAME, *tables, *map(sidecar, tables)):
            path.unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(f"{error.filename} cannot be replaced: {error.strerror}.") from None
