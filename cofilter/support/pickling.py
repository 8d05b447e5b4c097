"""Pickles that outlast a move of the code: plain, versioned state under a public name."""

from typing import Any, TypeVar

from cofilter.support.storage import FORMAT_VERSION, versioned

Named = TypeVar("Named")


def public(thing: Named) -> Named:
    """Have pickles and help call a class or function ``cofilter.NAME``, wherever it is defined."""
    thing.__module__ = "cofilter"
    return thing


class Picklable:
    """A subclass whose attributes are not plain values or public objects converts them."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION} | self._to_plain()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format_version" in stored:
            vars(self).update(self._from_plain(versioned("The pickle", dict(stored))))
        else:
            vars(self).update(self._from_unversioned(stored))

    def _to_plain(self) -> dict[str, Any]:
        return vars(self)

    def _from_plain(self, stored: dict[str, Any]) -> dict[str, Any]:
        return stored

    def _from_unversioned(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Releases up to 0.3.0 pickled their attributes as they were."""
        return stored
