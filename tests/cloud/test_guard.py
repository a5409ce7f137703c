"""The guard is shown the events of a connection, and none is ever opened."""

import socket
import sys

import pytest

OUTSIDE = [
    ("socket.connect", None, ("192.0.2.1", 443)),
    ("socket.sendto", None, ("2001:db8::1", 53, 0, 0)),
    ("socket.getaddrinfo", "warehouse.invalid", 443, 0, 0, 0),
]


def test_every_other_host_is_refused_here_and_in_airflow(airflow, refused):
    for event in OUTSIDE:
        with pytest.raises(PermissionError):
            sys.audit(*event)
        with pytest.raises(PermissionError):
            airflow.call(sys.audit, *event)
    assert set(refused.read_text().split()) == {"192.0.2.1", "2001:db8::1", "warehouse.invalid"}
    refused.write_text("")


def test_loopback_is_reached():
    with socket.create_server(("127.0.0.1", 0)) as server:
        socket.create_connection(server.getsockname()).close()
        assert server.accept()[1][0] == "127.0.0.1"
