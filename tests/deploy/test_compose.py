"""The Compose file."""

import re
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import yaml
from clients.conftest import free_addresses
from conftest import S3, Collector
from plain import (
    DEPLOY,
    OVERHEAD,
    Image,
    Secrets,
    assert_has_limits,
    assert_is_one_cluster,
    commands,
    passes,
    replaced,
    seconds,
    size,
    started,
    tool,
    variables,
)

FILE = DEPLOY / "compose/compose.yaml"
# With each variable at its default.
COMPOSE = yaml.safe_load(re.sub(r"\$\{\w+:-(.*?)\}", r"\1", FILE.read_text()))
SERVICES = COMPOSE["services"]
NODES = {name: service for name, service in SERVICES.items() if "build" in service}


def test_the_file_fits_the_compose_schema() -> None:
    assert "ok" in passes(tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", FILE)


def test_the_default_bases_are_those_of_the_dockerfile() -> None:
    defaults = variables(re.findall(r"^ARG (.*)$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE))
    for node in NODES.values():
        assert node["build"]["args"] == {name: defaults[name] for name in ["RUST_IMAGE", "BASE_IMAGE"]}


def test_only_the_loopback_of_the_host_gets_ports() -> None:
    ports = [port.split(":") for service in SERVICES.values() for port in service.get("ports", [])]
    assert {address for address, _, _ in ports} == {"127.0.0.1"}
    assert len({port for _, port, _ in ports}) == len(ports)


def test_a_node_has_time_to_drain_and_memory_to_spare() -> None:
    for node in NODES.values():
        settings = node["environment"]
        assert seconds(node["stop_grace_period"]) > seconds(settings["BACKSIGHT_DRAIN"])
        budgets = [settings[f"BACKSIGHT_{name}"] for name in ["CACHE_SIZE", "QUERY_MEMORY", "JOB_MEMORY"]]
        assert size(node["mem_limit"]) >= sum(map(size, budgets)) + OVERHEAD


def test_the_services_agree_on_names_and_ports() -> None:
    image, collector = Image.read(), yaml.safe_load((FILE.parent / "collector.yaml").read_text())
    for name, node in NODES.items():
        settings = node["environment"]
        assert (FILE.parent / node["build"]["context"] / node["build"]["dockerfile"]).samefile(DEPLOY / "Dockerfile")
        assert settings["BACKSIGHT_PEERS"].split(",") == [f"{peer}:{image.port}" for peer in NODES]
        assert node["command"][-1] == f"{name}:{image.port}"
        assert [port.split(":")[2] for port in node["ports"]] == [str(image.port)]
        assert image.environment["TMPDIR"] in node["volumes"]
        assert settings["AWS_ENDPOINT"] == f"http://s3:{SERVICES['s3']['healthcheck']['test'][-1]}"
        assert set(SERVICES["s3"]["networks"]) <= set(node["networks"])
        port = collector["receivers"]["otlp"]["protocols"]["http"]["endpoint"].split(":")[1]
        assert settings["OTEL_EXPORTER_OTLP_ENDPOINT"] == f"http://collector:{port}"
    assert collector["service"]["pipelines"].keys() == {"traces", "metrics"}
    for pipeline in collector["service"]["pipelines"].values():
        assert all(set(used) <= collector[kind].keys() for kind, used in pipeline.items())


def test_the_three_nodes_form_a_cluster_report_and_stop(tmp_path: Path, s3: S3, collector: Collector) -> None:
    [[_, folder, *hosts]] = commands("Compose", "../make-secrets")
    image, secrets = Image.read(), Secrets.make(tmp_path / folder, *hosts)
    assert all(secrets.certifies(name) for name in NODES)
    s3.make_bucket(Path(SERVICES["s3"]["volumes"][0].split(":")[1]).name)
    addresses = {f"{name}:{image.port}": free for name, free in zip(NODES, free_addresses(len(NODES)), strict=True)}

    with ExitStack() as stack:
        nodes = []
        for (name, service), address in zip(NODES.items(), addresses.values(), strict=True):
            root = tmp_path / name
            (root / "secrets").mkdir(parents=True)
            for secret in service["secrets"]:
                mounted = Path(shutil.copy(tmp_path / COMPOSE["secrets"][secret]["file"], root / "secrets" / secret))
                assert mounted.stat().st_mode & 0o004, "the image's user does not own it, and must read it"
            environment = dict(image.environment)
            for file in service["env_file"]:
                environment |= variables((tmp_path / file).read_text().split())
            environment |= service["environment"]
            here = addresses | {
                f"0.0.0.0:{image.port}": address,
                f"127.0.0.1:{image.port}": address,
                urlsplit(environment["AWS_ENDPOINT"]).netloc: s3.address,
                urlsplit(environment["OTEL_EXPORTER_OTLP_ENDPOINT"]).netloc: collector.address,
                "/run/secrets": str(root / "secrets"),
                environment["TMPDIR"]: str(root),
            }
            command = image.entrypoint + service["command"]
            nodes.append(stack.enter_context(started(command, environment, here, secrets, root)))
            form, program, *check = service["healthcheck"]["test"]
            check = [replaced(word, here) for word in check]
            assert (form, urlsplit(check[-1]).netloc) == ("CMD", address)
            assert passes(tool(program), "--noproxy", "*", *check) == "ready\n"
            assert_has_limits(nodes[-1], environment)

        assert_is_one_cluster(nodes)
        assert nodes[0].stop(signal.SIGTERM) == 0
        assert nodes[1].call("read", "sql", "SELECT count(*) AS n FROM edges") == "n\n4\n"
        assert [node.stop(signal.SIGTERM) for node in nodes[1:]] == [0, 0]

    for node in nodes:
        assert "the cluster has changed" in [line["message"] for line in node.logged()]
        for path in ["/v1/traces", "/v1/metrics"]:
            assert any(node.address.encode() in body for body in collector.received[path])
