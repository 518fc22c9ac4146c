"""Real data sets: read from NEURT_DATA_DIR if it is set, else downloaded once and cached.

Each download is checked against its SHA-256. Offline, the error says where to put the file.
"""

import os
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pooch

from neurt_jax.errors import InputError

_BASE_URL = "https://raw.githubusercontent.com/"
_DRUGS = "tansey/bb-fdr/d0ddc85d90c7ceba663b8edc94f97cb1652f37dc/data/cancer/"
_ADAFDR = "martinjzhang/adafdr/b136a2669b9e17e3dd91b0f6a114c21b7e31cc24/adafdr/data/"
_FDRREG = "jgscott/FDRreg/9197f4b536afc2c683cc40cae306a747a7c0ecae/data/"
# Each file's folder under the base URL, and its SHA-256.
_FILES = {
    "lapatinib_z.npy":
        (_DRUGS, "d647601d1c0aaa6b1e1fe237beec9e34d1b1c041d5dbdbe2e96ce6f1d3536568"),
    "lapatinib_x.npy":
        (_DRUGS, "69108128987ebb48c225a087dd2ea1134f1c626b1434c0073e75a3cb4697e74c"),
    "lapatinib_genes.npy":
        (_DRUGS, "c9c6f755695b434b3593c008ca72610c6d860187efec0594b02031af92b7b280"),
    "nutlin_z.npy":
        (_DRUGS, "402d924f488e8757a2b92436183a24149533854f1a02ea38a70c59de9508a18b"),
    "nutlin_x.npy":
        (_DRUGS, "2c91ba5d1cb0de0db3e6e5b7c092a346cf5455199ef5a668c43d2eb5ff01285a"),
    "nutlin_genes.npy":
        (_DRUGS, "732c23e96fae7b6180a7d31e373f60bb3e4d4efd9174a7f173ca01e9004bb1d6"),
    "airway":
        (_ADAFDR, "3ce4dbc1fbb53aa754b6866e78295e32d752bea65c942b84919407787233267a"),
    "synchrony_smithkohn2008.csv":
        (_FDRREG, "38b1d92fb28ceb036145b4cda0949acfa381513887073342a556d884fb88eeae"),
}  # fmt: skip


class Dataset(NamedTuple):
    """Has either ``z`` or ``p``: ``discover(data.z, data.p, data.x)`` runs any of them."""

    z: np.ndarray | None
    p: np.ndarray | None
    x: np.ndarray
    names: tuple[str, ...]
    """Of the columns of ``x``."""
    alternative: Literal["two-sided", "greater"] = "two-sided"


def lapatinib() -> Dataset:
    """The response of 294 cancer cell lines (z < 0), with 66 binary mutations.

    From the GDSC screens (Yang et al. 2012), as prepared by Tansey et al. (2018); MIT.
    """
    return _drug("lapatinib")


def nutlin() -> Dataset:
    """As ``lapatinib``, for Nutlin-3: 528 cell lines and 71 mutations."""
    return _drug("nutlin")


def airway() -> Dataset:
    """Two-sided p-values of 33,469 genes, with their log mean count.

    RNA-seq by Himes et al. (2014), as prepared by Zhang et al. (2019); MIT.
    """
    p, _, count = np.loadtxt(_fetch("airway"), delimiter=",", unpack=True)
    return Dataset(None, p, count[:, None], ("log mean count",))


def synchrony() -> Dataset:
    """z for 7,004 pairs of neurons, with distance and tuning correlation. The null is shifted.

    Recorded by Smith and Kohn (2008), as prepared by Scott et al. (2015); GPL-3.
    """
    path = _fetch("synchrony_smithkohn2008.csv")
    columns = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(4, 5, 6))
    return Dataset(columns[:, 2], None, columns[:, :2], ("Dist", "TuningCor"))


def example_path() -> Path:
    """A small simulated table in DESeq2's layout, which ships with the package.

    Returns:
        The path of a CSV file.

    Examples:
        >>> example_path().name
        'example.csv'
    """
    return Path(__file__).with_name("example.csv")


def _drug(name: str) -> Dataset:
    z, x, genes = (np.load(_fetch(f"{name}_{part}.npy")) for part in ("z", "x", "genes"))
    return Dataset(z, None, x.astype(float), tuple(genes.astype(str).tolist()))


def _fetch(name: str) -> Path:
    folder, checksum = _FILES[name]
    url = _BASE_URL + folder + name
    if local := os.environ.get("NEURT_DATA_DIR"):
        path = Path(local) / name
        if not path.is_file():
            raise FileNotFoundError(f"NEURT_DATA_DIR has no {name}; save {url} as {path}")
        if pooch.file_hash(str(path)) != checksum:
            raise InputError(f"{path} fails its checksum; replace it with {url}")
        return path
    cache = pooch.os_cache("neurt_jax")
    try:
        return Path(pooch.retrieve(url, f"sha256:{checksum}", fname=name, path=cache))
    except ValueError as error:
        raise InputError(f"the download of {url} fails its checksum, and was not kept") from error
    except OSError as error:
        raise FileNotFoundError(
            f"could not download {url}. Fetch it elsewhere and save it as {cache / name}, "
            "or put it in a folder and point NEURT_DATA_DIR there"
        ) from error
