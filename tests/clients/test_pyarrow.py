"""Plain `pyarrow.flight`, with no stubs."""

import json

import pyarrow as pa
import pytest
from pyarrow import flight

PLAN = {
    "plan_version": 1,
    "operators": [{"op_id": 1, "op_type": "TGKTraversal", "start": ["raw"], "emit": "artifacts", "traversal_depth": 1}],
}


def test_a_plan_is_a_ticket_and_a_header_pins_it(nodes):
    with flight.connect(f"grpc://{nodes[0]}") as client:
        ticket = flight.Ticket("\n" + json.dumps(PLAN))
        assert client.do_get(ticket).read_all()["artifact_id"].to_pylist() == []
        pinned = flight.FlightCallOptions(headers=[(b"backsight-snapshot", b"1")])
        assert client.do_get(ticket, pinned).read_all()["artifact_id"].to_pylist() == ["report"]


@pytest.mark.parametrize("ticket", [b"", b"\xff\xfe", b'{"plan_version": 1'])
def test_any_other_ticket_is_an_invalid_argument(nodes, ticket):
    with flight.connect(f"grpc://{nodes[0]}") as client, pytest.raises(pa.ArrowInvalid):
        client.do_get(flight.Ticket(ticket)).read_all()
