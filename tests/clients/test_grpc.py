"""A generic gRPC client, which learns the services by reflection and has no code generated from the protos."""

import json
from collections.abc import Iterator
from typing import Any

import grpc
import pyarrow as pa
import pytest
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

SERVICE = "backsight.v1.BacksightService"
STEP = {"op_id": 1, "start": ["raw"], "traversal_depth": 1}
AS_JSON = json.dumps({"plan_version": 1, "operators": [STEP | {"op_type": "TGKTraversal", "emit": "edges"}]})
AS_MESSAGE = {"plan_version": 1, "operators": [STEP | {"op_type": "OPERATOR_TYPE_TGK_TRAVERSAL", "emit": "EMIT_EDGES"}]}


@pytest.fixture
def channel(nodes: list[str]) -> Iterator[grpc.Channel]:
    with grpc.insecure_channel(nodes[0], options=[("grpc.enable_http_proxy", 0)]) as channel:
        yield channel


def call(channel: grpc.Channel, service: str, name: str, request: dict[str, Any]) -> list[Any]:
    """The replies to one request, which is given as protobuf's JSON."""
    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    method = pool.FindServiceByName(service).methods_by_name[name]
    asks, answers = (message_factory.GetMessageClass(kind) for kind in [method.input_type, method.output_type])
    stub = channel.unary_stream(f"/{service}/{name}", asks.SerializeToString, answers.FromString)
    return list(stub(json_format.ParseDict(request, asks()), timeout=120))


def rows(replies: list[Any]) -> pa.Table:
    return pa.ipc.open_stream(b"".join(reply.arrow_ipc for reply in replies)).read_all()


@pytest.mark.parametrize("form", [{"planJson": AS_JSON}, {"plan": AS_MESSAGE}], ids=["json", "message"])
def test_a_plan_runs_at_a_snapshot(channel: grpc.Channel, form: dict[str, Any]) -> None:
    first, *middle, last = call(channel, SERVICE, "Query", form | {"snapshot": {"logseq": 1}})
    assert (first.header.snapshot, last.trailer.rows) == (1, 1)
    assert rows(middle).select(["from_node", "to_node"]).to_pylist() == [{"from_node": "raw", "to_node": "report"}]


def test_a_bad_plan_is_an_invalid_argument(channel: grpc.Channel) -> None:
    with pytest.raises(grpc.RpcError, match="Nonsense") as raised:
        call(channel, SERVICE, "Query", {"planJson": AS_JSON.replace("TGKTraversal", "Nonsense")})
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize("service", ["", SERVICE])
def test_health_answers_for_liveness_and_readiness(channel: grpc.Channel, service: str) -> None:
    [reply] = call(channel, "grpc.health.v1.Health", "Check", {"service": service})
    assert json_format.MessageToDict(reply) == {"status": "SERVING"}
