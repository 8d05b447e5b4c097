"""Proxy settings that httpx would refuse with a traceback, even for an address that skips them."""

from urllib.request import getproxies

from cofilter.errors import InputError

_SCHEMES = ("http", "https", "socks5", "socks5h")


def check_proxies() -> None:
    for kind, address in getproxies().items():
        scheme, marked, _ = address.partition("://")
        if kind in ("http", "https", "all") and marked and scheme.lower() not in _SCHEMES:
            raise InputError(
                f"{kind.upper()}_PROXY begins with {scheme}://, which cannot be used. Write "
                "socks5:// or http://, or unset it."
            )
