"""What a sweep takes beside the settings of its runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from .numbers import as_reals, positive_count

TRUE, _FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


class SweepOptions(NamedTuple):
    lams: list[float] | None
    workers: int | None
    refine: bool
    cover: tuple[float, float] | None


def sweep_options(
    given: Mapping[str, Any], sources: Mapping[str, str] | None = None
) -> SweepOptions:
    """`sources` names the file that gave a key, if one did."""
    if (refine := str(given.get("refine", True)).lower()) not in TRUE + _FALSE:
        raise InputError(f"refine: expected true or false, got '{refine}'")

    def numbers(key: str) -> list[float] | None:
        value = given.get(key)
        try:
            return None if value is None else as_reals(getattr(value, "tolist", lambda: value)())
        except ValueError as error:
            where = f"{sources[key]}: " if sources and key in sources else ""
            raise InputError(f"{where}{key}: {error}") from None

    if given.get("lams") is not None and given.get("cover") is not None:
        raise InputError("give lams, or a range of O/t to cover, but not both")
    ends, workers = numbers("cover"), given.get("workers")
    if ends is not None and (len(ends) != 2 or ends[0] >= ends[1]):
        raise InputError('cover: expected the lowest and the highest O/t, such as "[-5, 5]"')
    return SweepOptions(
        numbers("lams"),
        None if workers is None else positive_count("workers", workers),
        refine in TRUE,
        None if ends is None else (ends[0], ends[1]),
    )


def sweep_defaults(tree: Mapping[str, Any], chooses: bool) -> dict[str, Any]:
    """A sweep without a horizon is steady. One that `chooses` its λ needs the slopes of ψ."""
    needs_slopes = chooses and str(tree.get("method")).lower() != "bound"
    return {"steady": tree.get("t_end") is None} | ({"cumulants": True} if needs_slopes else {})
