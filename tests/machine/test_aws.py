"""The command finds S3 and its credentials in an AWS profile. One server on loopback stands in for S3 and for SSO."""

import hashlib
import json
import re
import subprocess
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from clients.conftest import BINARY

EMPTY_LISTING = "<ListBucketResult></ListBucketResult>"
ROLE = {"accessKeyId": "FROMSSO", "secretAccessKey": "s", "sessionToken": "t", "expiration": 4_000_000_000_000}


@pytest.fixture
def signed_as(tmp_path):
    """Runs a command with a configuration. Gives the keys and regions that S3 saw, and what the command said."""
    seen = set()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = 404, ""
            if self.path.startswith("/federation/credentials"):
                is_logged_in = self.headers["x-amz-sso_bearer_token"] == "logged-in"
                status, body = (200, json.dumps({"roleCredentials": ROLE})) if is_logged_in else (401, "{}")
            else:
                seen.add(re.search(r"Credential=(\w+)/\d+/([\w-]+)/s3", self.headers["authorization"]).groups())
                status, body = (200, EMPTY_LISTING) if "list-type" in self.path else (status, body)
            self.send_response(status)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body.encode())

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    (tmp_path / ".aws/sso/cache").mkdir(parents=True)

    def run(config, credentials="", **variables):
        (tmp_path / ".aws/config").write_text(config.replace("URL", url))
        (tmp_path / ".aws/credentials").write_text(credentials)
        # Whatever goes wrong, nothing but this server is called.
        env = {"HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true", "AWS_METADATA_ENDPOINT": url}
        env |= {"AWS_ENDPOINT_URL_SSO": url, "AWS_ENDPOINT_URL_SSO_OIDC": url, "AWS_ENDPOINT_URL_STS": url}
        seen.clear()
        command = [BINARY, "log", "--data", "s3://bucket/store"]
        done = subprocess.run(command, env=env | variables, capture_output=True, check=False, text=True)
        return seen, done.stderr

    yield run
    server.shutdown()


def test_keys_come_from_the_default_or_the_named_profile_unless_variables_have_them(signed_as):
    config = "[default]\nregion=eu-west-1\nendpoint_url=URL\n[profile lab]\nregion=eu-north-1\nendpoint_url=URL\n"
    keys = "[default]\naws_access_key_id=USUAL\naws_secret_access_key=s\n"
    keys += "[lab]\naws_access_key_id=LAB\naws_secret_access_key=s\n"
    seen, said = signed_as(config, keys)
    assert seen == {("USUAL", "eu-west-1")} and "there is no store" in said
    assert signed_as(config, keys, AWS_PROFILE="lab")[0] == {("LAB", "eu-north-1")}
    own = {"AWS_ACCESS_KEY_ID": "OWN", "AWS_SECRET_ACCESS_KEY": "s", "AWS_REGION": "us-west-2"}
    assert signed_as(config, keys, AWS_PROFILE="lab", **own)[0] == {("OWN", "us-west-2")}


def test_a_profile_may_ask_a_program(signed_as, tmp_path):
    (tmp_path / "keys.json").write_text('{"Version": 1, "AccessKeyId": "ASKED", "SecretAccessKey": "s"}')
    config = f"[default]\nendpoint_url=URL\ncredential_process=/bin/cat {tmp_path}/keys.json\n"
    assert signed_as(config, PATH="/bin:/usr/bin")[0] == {("ASKED", "us-east-1")}


def test_an_sso_login_is_used_and_one_that_is_missing_is_asked_for(signed_as, tmp_path):
    config = "[default]\nendpoint_url=URL\nregion=eu-west-1\nsso_session=work\nsso_account_id=1\nsso_role_name=r\n"
    config += "[sso-session work]\nsso_region=eu-west-1\nsso_start_url=https://work.example/start\n"
    seen, said = signed_as(config)
    assert not seen and "aws sso login --profile default" in said

    login = {"accessToken": "logged-in", "expiresAt": "2099-01-01T00:00:00Z", "region": "eu-west-1"}
    (tmp_path / f".aws/sso/cache/{hashlib.sha1(b'work').hexdigest()}.json").write_text(json.dumps(login))
    assert signed_as(config)[0] == {("FROMSSO", "eu-west-1")}
