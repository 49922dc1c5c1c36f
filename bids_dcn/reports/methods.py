"""A scan's methods paragraph, from the record of what ran."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from bids_dcn.reports.results import ScanResult

_PREPROCESSING = {
    "denoise": "MP-PCA denoising (Veraart et al., 2016)",
    "gibbs": "removal of Gibbs ringing (Kellner et al., 2016)",
    "motion": "motion correction with rotation of the gradient vectors",
    "eddy": "eddy-current correction",
    "rician": "Rician bias correction",
}
_FITS = {
    "tensor": "FA, MD, AD and RD came from a diffusion tensor fit (Basser et al., 1994).",
    "dki": "MK, AK and RK came from a diffusion kurtosis fit (Jensen and Helpern, 2010).",
}
_LOCALISERS = {
    "cnn": "a convolutional network on the whole head (after Beliveau et al., 2021)",
    "registration": "affine registration to a reference image",
}
_ARCHITECTURES = {
    "unet": "U-Net",
    "dcn-net": "DCN-Net (Kim et al., 2020)",
    "dilated-2d": "2D dilated network (Gaviraghi et al., 2021)",
    "amygnet": "AmygNet (Liu et al., 2019)",
    "fc-densenet": "FC-DenseNet (after Hashemi et al., 2018)",
    "dilated-fc-densenet": "dilated FC-DenseNet (Kim et al., 2020)",
    "attention-unet": "Attention U-Net",
    "vnet": "V-Net",
    "unet++": "U-Net++",
}


def join_words(words: Sequence[str]) -> str:
    """A list as a sentence has it: a, b and c."""
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def distinct_methods(results: Iterable[ScanResult]) -> dict[str, list[str]]:
    """Each paragraph that describes some of the scans, and those scans."""
    paragraphs: dict[str, list[str]] = {}
    for result in results:
        if result.qc:
            paragraphs.setdefault(describe_methods(result), []).append(result.names.scan)
    return paragraphs


def describe_methods(result: ScanResult) -> str:
    """What was done to one scan, and nothing that was not."""
    software = result.qc["software"]
    sentences = [f"Images were processed with {software['name']} {software['version']}."]
    location = result.qc.get("location")
    if not location or not location["found"]:
        reason = "the nuclei could not be located" if location else "the scan could not be used"
        return f"{sentences[0]} Nothing was segmented or measured, because {reason}."

    is_diffusion = result.names.datatype == "dwi"
    localiser = _LOCALISERS.get(location["method"], location["method"])
    sentences.append(f"The nuclei were located in MNI152NLin2009cSym (Fonov et al., 2011) by {localiser}.")
    sentences += _segmentation(result.model, is_diffusion=is_diffusion)
    if result.status == "fail":
        return " ".join([*sentences, "The scan failed quality control, so no measure is reported."])

    ran = [step["name"] for step in result.qc.get("steps") or () if step["ran"]]
    if is_diffusion:
        sentences += _diffusion(ran, preprocessed=bool(result.acquisition.get("preprocessed")))
    has_means = not is_diffusion or any(fit in ran for fit in _FITS)
    sentences.append(
        f"{'Volumes and means were' if has_means else 'Volumes were'} measured on the scan's own grid, "
        "weighting each voxel by the share of it that the nucleus fills."
    )
    if result.asymmetry:
        sentences.append("The asymmetry index is (L − R) / ((L + R) / 2).")
    return " ".join(sentences)


def _segmentation(model: dict[str, Any], *, is_diffusion: bool) -> list[str]:
    image = (
        "mean b0 image, as in Gaviraghi et al., 2021,"
        if is_diffusion
        else f"{join_words(model['inputs'])} image{'s' * (len(model['inputs']) > 1)}"
    )
    members = Counter(_ARCHITECTURES.get(name, name) for name in model["architectures"])
    networks = join_words([f"{count} × {name}" for name, count in members.items()])
    if members.total() == 1:
        networks = f"a single {next(iter(members))}"
    elif members:
        networks = f"which averages the probabilities of {networks}"
    named = f"the model {model['name']} (SHA-256 {model['checksum'][:12]})"
    sentences = [f"They were segmented on the {image} by {', '.join(filter(None, (named, networks)))}."]
    if model["experimental"]:
        sentences.append("This model is experimental: its accuracy on real scans is not established.")
    return sentences


def _diffusion(ran: list[str], *, preprocessed: bool) -> list[str]:
    sentences = ["The input had been preprocessed by another pipeline."] if preprocessed else []
    if done := [phrase for name, phrase in _PREPROCESSING.items() if name in ran]:
        sentences.append(f"Preprocessing comprised {join_words(done)}.")
    elif not preprocessed:
        sentences.append("No preprocessing was applied.")
    if not preprocessed:
        sentences.append("Susceptibility distortion was not corrected.")
    fits = [sentence for name, sentence in _FITS.items() if name in ran]
    return sentences + (fits or ["No diffusion model was fitted."])
