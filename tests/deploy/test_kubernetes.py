"""The Kubernetes manifests."""

import re
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from clients.conftest import free_addresses
from conftest import S3
from plain import (
    DEPLOY,
    OVERHEAD,
    Image,
    Secrets,
    assert_has_limits,
    assert_is_one_cluster,
    commands,
    passes,
    seconds,
    section,
    size,
    started,
    tool,
    variables,
)

FILES = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
OBJECTS = {
    (one["kind"], one["metadata"]["name"]): one for file in FILES for one in yaml.safe_load_all(file.read_text())
}
SET = OBJECTS["StatefulSet", "backsight"]["spec"]
POD = SET["template"]["spec"]
[CONTAINER] = POD["containers"]
[PORT] = CONTAINER["ports"]
FLAGS = variables(CONTAINER["args"][1:])
VARIABLES = {variable["name"]: variable["value"] for variable in CONTAINER["env"] if "value" in variable}


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_every_object_fits_its_schema(version: str) -> None:
    said = passes(tool("kubernetes-validate"), "--strict", "--kubernetes-version", version, *FILES)
    # An object of a kind that it does not know only earns a warning.
    assert said.count(" passed for resource ") == len(OBJECTS), said


def test_no_secret_is_committed() -> None:
    assert "Secret" not in {kind for kind, _ in OBJECTS}


def test_the_objects_find_each_other() -> None:
    labels, peers = SET["template"]["metadata"]["labels"], OBJECTS["Service", SET["serviceName"]]["spec"]
    assert SET["selector"] == OBJECTS["PodDisruptionBudget", "backsight"]["spec"]["selector"] == {"matchLabels": labels}
    for service in [peers, OBJECTS["Service", "backsight"]["spec"]]:
        assert service["selector"] == labels
        assert [port["targetPort"] for port in service["ports"]] == [PORT["name"]]
    assert peers["clusterIP"] == "None"
    assert FLAGS["--peers"] == f"{SET['serviceName']}:{PORT['containerPort']}"
    assert ("ServiceAccount", POD["serviceAccountName"]) in OBJECTS


def test_the_pod_is_confined_and_has_the_user_of_the_image() -> None:
    pod, container = POD["securityContext"], CONTAINER["securityContext"]
    assert f"{pod['runAsUser']}:{pod['runAsGroup']}" == Image.read().user
    assert pod["runAsNonRoot"] and pod["seccompProfile"] == {"type": "RuntimeDefault"}
    assert container["readOnlyRootFilesystem"] and not container["allowPrivilegeEscalation"]
    assert container["capabilities"] == {"drop": ["ALL"]}


def test_a_node_has_time_to_drain_and_memory_to_spare() -> None:
    pause = CONTAINER["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert POD["terminationGracePeriodSeconds"] > pause + seconds(FLAGS["--drain"])
    memory = size(CONTAINER["resources"]["limits"]["memory"])
    budgets = [FLAGS["--cache-size"], FLAGS["--query-memory"], VARIABLES["BACKSIGHT_JOB_MEMORY"]]
    assert memory >= sum(map(size, budgets)) + OVERHEAD


def test_spills_fit_their_volume_and_the_volume_fits_the_pod() -> None:
    [name] = [mount["name"] for mount in CONTAINER["volumeMounts"] if mount["mountPath"] == VARIABLES["TMPDIR"]]
    [room] = [size(volume["emptyDir"]["sizeLimit"]) for volume in POD["volumes"] if volume["name"] == name]
    assert size(VARIABLES["BACKSIGHT_SPILL_LIMIT"]) < room < size(CONTAINER["resources"]["limits"]["ephemeral-storage"])


def mount_volumes(root: Path, sources: Path, secrets: dict[str, list[str]]) -> dict[str, str]:
    """Lays the pod's volumes out under `root`, and says what stands for each mount."""
    volumes, here = {volume["name"]: volume for volume in POD["volumes"]}, {}
    for mount in CONTAINER["volumeMounts"]:
        folder = root / mount["name"]
        folder.mkdir(parents=True)
        here[mount["mountPath"]] = str(folder)
        if secret := volumes[mount["name"]].get("secret"):
            assert secret["defaultMode"] & 0o040 and "fsGroup" in POD["securityContext"], "root owns the files"
            for option in secrets[secret["secretName"]]:
                key, file = option.removeprefix("--from-file=").split("=")
                shutil.copy(sources / file, folder / key)
    return here


def test_the_pods_form_a_cluster_and_answer_their_probes(tmp_path: Path, s3: S3) -> None:
    [[_, folder, *hosts]] = commands("Kubernetes", "deploy/make-secrets")
    image, made = Image.read(), Secrets.make(tmp_path / folder, *hosts)
    assert made.certifies(FLAGS["--peers"].split(":")[0]) and made.certifies("backsight")
    secrets = {name: options for _, _, _, _, name, *options in commands("Kubernetes", "kubectl create secret generic")}

    [source] = CONTAINER["envFrom"]
    assert secrets[source["secretRef"]["name"]] == [f"--from-env-file={folder}/store.env"]
    store = variables(re.findall(r"^(?:BACKSIGHT|AWS)_\w+=.*$", section("Kubernetes"), re.MULTILINE))
    s3.make_bucket(store["BACKSIGHT_DATA"].split("/")[2])
    store |= {"AWS_ENDPOINT": f"http://{s3.address}", "AWS_ALLOW_HTTP": "true"}

    addresses = free_addresses(SET["replicas"])
    with ExitStack() as stack:
        nodes = []
        for ordinal, address in enumerate(addresses):
            name, environment = f"backsight-{ordinal}", image.environment | store
            for variable in CONTAINER["env"]:
                field = variable.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
                environment[variable["name"]] = {"metadata.name": name}[field] if field else variable["value"]
            arguments = [argument.replace("$(POD_NAME)", environment["POD_NAME"]) for argument in CONTAINER["args"]]
            mounts = mount_volumes(tmp_path / name, tmp_path, secrets)
            assert environment["TMPDIR"] in mounts
            here = mounts | {
                f"0.0.0.0:{PORT['containerPort']}": address,
                f"{name}.{FLAGS['--peers']}": address,
                FLAGS["--peers"]: ",".join(addresses),
            }
            command = image.entrypoint + arguments
            nodes.append(stack.enter_context(started(command, environment, here, made, tmp_path / name)))

        def probed() -> list[int]:
            probes = [CONTAINER[f"{kind}Probe"]["httpGet"] for kind in ["startup", "liveness", "readiness"]]
            assert {(probe["scheme"], probe["port"]) for probe in probes} == {("HTTPS", PORT["name"])}
            return [nodes[0].get(probe["path"])[0] for probe in probes]

        assert probed() == [200, 200, 200]
        assert_has_limits(nodes[0], VARIABLES)
        assert_is_one_cluster(nodes)
        assert nodes[2].stop(signal.SIGTERM) == 0
        nodes[0].sees(2)
        s3.lose_everything()
        assert probed() == [200, 200, 503]
