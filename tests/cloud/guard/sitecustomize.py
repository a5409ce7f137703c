"""Refuses every host but this one, in each Python that has this folder on its path."""

import ipaddress
import os
import sys

_SENDS = ("socket.connect", "socket.sendto", "socket.sendmsg")
_LOOK_UPS = ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr")


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def guard(event, arguments):
    if event in _LOOK_UPS:
        host = arguments[0]
    elif event in _SENDS and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if not is_loopback(host):
        # Clients swallow such errors, so the tests look here too.
        with open(os.environ["EVIDC_REFUSED_HOSTS"], "a") as refused:
            print(host, file=refused)
        raise PermissionError(f"The tests may not reach {host}")


sys.addaudithook(guard)
