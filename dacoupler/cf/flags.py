"""What flags mean: which values are bad, and which cells are land."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dacoupler.arrays import Array, Bools
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.errors import InputError, not_among

_BAD = (
    r"bad|\w*fail(ed|ure)?|invalid|erroneous|wrong|reject(ed)?|unreliable|unuse?able|missing|^(gross )?error$"
    r"|no (data|retrieval|value)|(not|never) (good|ok|valid|use?able|used?|reliable|passed|accept(ed|able))"
    r"|out(side| of) (valid )?range"
)
_DOUBTFUL = r"suspect(ed)?|suspicious|doubtful|dubious|questionable|poor|spike|outlier"
_SPOILING = rf"cloudy?|land|ice|rain|(sun)?glint|{_DOUBTFUL}"
_HARMLESS = (
    r"good|accept(ed|able)|pass(ed)?|ok|valid|best|nominal|use?able|reliable|(no )?qc|(not )?evaluated|unknown|changed"
    r"|interpolated|estimated|corrected|original"
)
# Argo, OceanSITES, Copernicus and SeaDataNet share this scale, and some files only name it.
_OCEAN_SCALE = "no_qc good probably_good probably_bad bad changed unused nominal estimated missing"
_USES_OCEAN_SCALE = r"(?i)argo|oceansites|copernicus|seadatanet|ego|imos"
_OWN_FLAG = (
    r"_?(qc|quality|status|flags?(_w)?|qf|(qc|quality|qartod)_?(flags?|agg|control|level|code|results?)"
    r"|wodflag|seadatanet_qc)"
)
_FLAG_OF_ALL = r"(?i)quality(_level|_flags?|_code)?|l2p?_flags|qc(_?flags?)?|flags?|dqf"
_AGENCIES_FLAGS = (
    r"qa_?qc(_(flags?|code))?|(qa|data|user|value)_?(flags?|quality)|\w*qualifiers?(_?code)?|result_?status\w*"
)
_WATER = ("water", "sea", "ocean", "wet")


def _says(pattern: str, meaning: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z][a-z])", " ", meaning).lower().strip()
    return bool(re.search(rf"(?<!\bnot )(?<!\bno )(?<!\bnon )\b({pattern})\b", words))


def code_of(flag: object) -> str:
    """One spelling for the number 1, 1.0 and the character."""
    text = (flag.decode(errors="replace") if isinstance(flag, bytes) else str(flag)).strip("\0 ")
    return text.partition(".")[0] if re.fullmatch(r"-?\d+\.0*", text) else text


@dataclass(frozen=True)
class FlagScale:
    """A flag's codes, with their meanings. Of flags that are bits, several may be set."""

    name: str
    meanings: Mapping[str, str] = field(default_factory=dict)
    bits: Sequence[tuple[int, int, str]] = ()  # the mask, the value under it, and the meaning

    @classmethod
    def of(cls, entry: Entry) -> Self:
        written = entry.variable.attributes.get("flag_meanings", "")
        are_phrases = np.ndim(written) == 1 and len(written) > 1
        meanings = [*map(str, written)] if are_phrases else entry.attribute("flag_meanings").replace(",", " ").split()
        values, masks = (_codes(entry, key) for key in ("flag_values", "flag_masks"))
        if masks and all(each.lstrip("-").isdecimal() for each in (*masks, *values)):
            # ARM judges each of its tests. More words than masks are sentences, which cannot be told apart.
            verdicts = np.ravel(entry.variable.attributes.get("flag_assessments", ())).tolist()
            verdicts = verdicts[0].split() if len(verdicts) == 1 else verdicts
            if len(verdicts) == len(masks):
                meanings = ["suspect" if each.lower() == "indeterminate" else each for each in verdicts]
            meanings = meanings if len(meanings) <= len(masks) else []
            return cls(entry.name, {}, list(zip(map(int, masks), map(int, values or masks), meanings, strict=False)))
        is_cut_short = len(meanings) < len(values) and meanings[1:5:3] == ["good_data", "bad_data"]
        if is_cut_short or (not meanings and re.search(_USES_OCEAN_SCALE, entry.attribute("conventions"))):
            values, meanings = [], _OCEAN_SCALE.split()
        if not meanings and entry.name == "quality_level":
            values, meanings = [], ["no_data", "bad_data"]
        if not entry.variable.is_numeric and all(each.isdecimal() and int(each) >= 48 for each in values):
            values = [chr(int(each)) for each in values]
        if values and len(values) != len(meanings) and len(phrases := entry.attribute("flag_meanings").split(",")) > 1:
            meanings = [each.strip() for each in phrases]
        if values and meanings and len(values) != len(meanings):
            return cls(entry.name)
        return cls(entry.name, dict(zip(values or map(str, range(len(meanings))), meanings, strict=False)))

    @property
    def is_explained(self) -> bool:
        return bool(self.meanings or self.bits)

    def rejects(self, flags: Array, choice: float | Sequence[float | str] | None = None) -> Bools:
        """`choice` lists the flags to keep, or is the lowest to keep of those that are not bad."""
        distinct, rows = np.unique(flags, return_inverse=True)
        codes = list(map(code_of, distinct.tolist()))
        if choice is None or isinstance(choice, int | float):
            verdicts = [self._is_bad(code) or (choice is not None and not _reaches(code, choice)) for code in codes]
        else:
            kept = self._chosen(choice)
            verdicts = [not self._set_in(code) <= kept for code in codes]
        return np.array(verdicts, bool)[rows]

    def unclear(self, flags: Array) -> set[str]:
        """The meanings of those that are kept, though nothing says that they are good."""
        kept = [code for code in map(code_of, np.unique(flags).tolist()) if not self._is_bad(code)]
        found = {meaning for code in kept if (meaning := self.meanings.get(code)) and not _says(_HARMLESS, meaning)}
        return found | {bit[2] for code in kept for bit in self._raised(code) if _says(_SPOILING, bit[2])}

    def _raised(self, code: str) -> list[tuple[int, int, str]]:
        return [bit for bit in self.bits if code.lstrip("-").isdecimal() and int(code) & bit[0] == bit[1]]

    def _is_bad(self, code: str) -> bool:
        """Bits that only cast doubt are set on much that the file's overall flag passes."""
        meaning = self.meanings.get(code, "")
        if re.match(r"(?i)pass|accept", meaning):
            return False
        # In the World Ocean Database, every other code names a test that has failed.
        if meaning and self.meanings.get("0") == "accepted":
            return True
        return _says(f"{_BAD}|{_DOUBTFUL}", meaning) or any(_says(_BAD, bit[2]) for bit in self._raised(code))

    def _set_in(self, code: str) -> set[str]:
        return {str(bit[1]) for bit in self._raised(code)} if self.bits else {code}

    def _chosen(self, choice: Sequence[float | str]) -> set[str]:
        meanings = self.meanings or {str(value): meaning for _, value, meaning in self.bits}
        chosen = set()
        for flag in map(code_of, choice):
            by_meaning = {code for code, meaning in meanings.items() if meaning.lower() == flag.lower()}
            if meanings and not by_meaning and flag not in meanings and not flag.isdecimal():
                raise InputError(f"`quality`: {not_among(flag, meanings.values(), f'a flag of {self.name}')}")
            chosen |= by_meaning or {flag}
        return chosen


def _reaches(code: str, lowest: float) -> bool:
    try:
        return float(code) >= lowest
    except ValueError:
        return False


def _codes(entry: Entry, attribute: str) -> list[str]:
    stated = entry.variable.attributes.get(attribute, ())
    if isinstance(stated, str):
        return [code_of(word) for word in re.sub(r"[,\[\]\"']|(?<=\d)[bBs]\b", " ", stated).split()]
    return [code_of(each) for each in np.atleast_1d(stated).tolist()]


def flags_in(entry: Entry, index: object) -> Array:
    """Numbers, with NaN for a fill value; or else characters or words."""
    variable = entry.variable
    if not variable.is_numeric:
        return variable.stored(index)
    # The valid range of a flag often forgets its newest bits, and its fill value may be one of its codes.
    is_coded = {"flag_masks", "flag_values"} & set(variable.attributes) and not variable.codec.is_packed
    return variable.stored(index).astype(variable.codec.stored) if is_coded else variable.decoded(index)


def _is_named_after(name: str, owner: str) -> bool:
    rest = name.removeprefix(owner) if name.startswith(owner) else name.removesuffix(f"_{owner}")
    return rest != name and bool(re.fullmatch(_OWN_FLAG, rest))


def is_named_as_flag(name: str, owner: str) -> bool:
    """Of that owner, or of all."""
    name, owner = (re.sub(r"\W+", "_", each.lower()) for each in (name, owner))
    return _is_named_after(name, owner) or bool(re.fullmatch(rf"{_FLAG_OF_ALL}|{_AGENCIES_FLAGS}", name))


def flags_of(entry: Entry, catalogue: Catalogue, *, is_coordinate: bool = False) -> list[Entry]:
    """Those that it names, those that are named after it, and those that hold for all of a file's values."""
    named, of_position = entry.attribute("ancillary_variables").replace(",", " ").split(), entry.role in ("lon", "lat")

    def is_its(other: Entry) -> bool:
        if other.name in named:
            is_described = re.search("flag|quality", f"{other.attribute('standard_name')} {other.name}".lower())
            return bool(is_described or other.attribute("flag_meanings") or other.name.lower().endswith("qc"))
        if _is_named_after(other.name.lower(), entry.name.lower()):
            return True
        if not named and other.attribute("standard_name") == f"{entry.attribute('standard_name')} status_flag":
            return True
        if is_coordinate:
            return of_position and other.name.upper() == "POSITION_QC"
        if found := re.fullmatch(r"(?i)(.+)_(quality|qc)_flags?", other.name):
            is_claimed = any(other.name in each.attribute("ancillary_variables").split() for each in catalogue.entries)
            return not is_claimed and not catalogue.find(found[1], other) and bool(other.attribute("flag_masks"))
        return bool(re.fullmatch(_FLAG_OF_ALL, other.name))

    return [other for other in catalogue.near(entry, of_any_kind=True) if other is not entry and is_its(other)]


def unclaimed_flags(catalogue: Catalogue) -> list[Entry]:
    """Variables that are named like flags, where the file does not say of what."""
    named_so = [each for each in catalogue.entries if re.search(r"(?i)(^|_)(flags?|qc|quality)(_|$)", each.name)]
    others = [each for each in catalogue.entries if named_so and each not in named_so]
    claimed = {flag for each in others for flag in flags_of(each, catalogue)}
    return [each for each in named_so if each not in claimed]


def land_codes(entry: Entry) -> list[float] | None:
    """The values that mark land, if the variable says that it is a mask."""
    meanings = {code: meaning.lower() for code, meaning in FlagScale.of(entry).meanings.items()}
    # CROCO calls its mask a land_binary_mask, and says in these that 1 is water.
    meanings = meanings or {code: entry.attribute(f"option_{code}") for code in "01"}
    land = [float(code) for code, meaning in meanings.items() if meaning == "land" and code.lstrip("-").isdecimal()]
    if land and set(meanings.values()) & set(_WATER):
        return land
    stated = {"land_binary_mask": [1.0], "sea_binary_mask": [0.0]}.get(entry.attribute("standard_name"))
    # SFINCS gives that name to codes for inactive, active and boundary cells.
    is_other = stated and ("inactive" in entry.description or (np.nan_to_num(entry.values()) > 1.5).any())
    return None if is_other else stated
