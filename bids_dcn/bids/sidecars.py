"""The one builder of a scan's JSON sidecars."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_dcn.bids.names import sidecar
from bids_dcn.files import write_json


@dataclass(frozen=True)
class Provenance:
    """Writes sidecars that say where a scan's files came from, as its ``qc.json`` does."""

    qc: dict[str, Any]

    def describe(self, path: Path, description: str, **fields: Any) -> None:
        model, steps = self.qc["model"], self.qc["steps"]
        content = {
            "Description": description,
            **fields,
            "Sources": self.qc["sources"],
            "Model": {key.capitalize(): model[key] for key in ("name", "checksum", "experimental")},
            "Steps": [step["name"] for step in steps if step["ran"]],
            "SkippedSteps": {step["name"]: step["detail"] for step in steps if not step["ran"]},
        }
        write_json(sidecar(path), content)

    def describe_image(self, path: Path, description: str, units: str, **fields: Any) -> None:
        """Every image lies on the grid of the first source."""
        self.describe(path, description, Units=units, SpatialReference=self.qc["sources"][0], **fields)
