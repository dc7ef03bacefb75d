"""Checks whether the URL of an external service is safe to send secrets to."""

import ipaddress
from urllib.parse import urlsplit


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def is_confidential(url: str) -> bool:
    """Return whether traffic to a URL cannot be read or changed in transit: HTTPS, or HTTP to loopback."""
    scheme = urlsplit(url).scheme
    return scheme == "https" or (scheme == "http" and is_loopback(url))
