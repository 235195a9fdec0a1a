"""Google's real client, which checks each request against the API's description. The server's answers are stand-ins."""

import json
import re
from urllib.parse import unquote

import pytest

from estimation import InputError, RunError
from estimation.launch import gcp
from estimation.launch.config import read_config
from estimation.spec.bundled import bundled


class Server:
    """It takes the place of the client's connection, so nothing is sent anywhere."""

    def __init__(self):
        self.asked = []
        self.answers = {
            r"GET .*/v1/projects/my-project\?": [{"lifecycleState": "ACTIVE"}],
            "testIamPermissions": [{"permissions": list(gcp.RIGHTS)}],
            "machineTypes/n2-standard-4": [{"guestCpus": 4}],
            "machineTypes/n2-highcpu-32": [{"guestCpus": 32}],
        }
        self.set_quotas(N2_CPUS=1000)

    def set_quotas(self, **limits):
        quotas = [{"metric": metric, "limit": limit, "usage": 0} for metric, limit in limits.items()]
        self.answers["regions/us-central1"] = [{"quotas": quotas}]

    def request(self, uri, method="GET", **_):
        from httplib2 import Response

        self.asked.append(line := f"{method} {unquote(uri)}")
        answers = next((answers for pattern, answers in self.answers.items() if re.search(pattern, line)), [403])
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if isinstance(answer, int):
            return Response({"status": answer}), b'{"error": {"message": "The caller does not have permission"}}'
        return Response({"status": 200}), json.dumps(answer).encode()


@pytest.fixture
def server(monkeypatch):
    from googleapiclient import discovery

    server, build = Server(), discovery.build
    monkeypatch.setattr(discovery, "build", lambda *words, **keywords: build(*words, **keywords, http=server))
    monkeypatch.setattr(gcp, "POLL_SECONDS", 0)
    return server


def account(**changes):
    return gcp.Gcp(read_config(bundled("cluster") / "gcp.yaml").model_copy(update=changes))


def test_a_mistyped_project_is_refused_and_not_created(server):
    with pytest.raises(InputError, match=r"my-porject does not exist(.|\n)*gcloud projects list"):
        account(project="my-porject").checked()
    assert [line.split()[0] for line in server.asked] == ["GET"]


def test_missing_rights_are_named(server):
    server.answers["testIamPermissions"] = [{"permissions": sorted(set(gcp.RIGHTS) - {"compute.instances.delete"})}]
    with pytest.raises(InputError, match=r"You lack compute\.instances\.delete in"):
        account().checked()


def test_a_quota_is_refused_if_no_worker_fits_and_warned_of_if_only_some_do(server, capsys):
    server.set_quotas(N2_CPUS=32, PREEMPTIBLE_CPUS=0)
    with pytest.raises(InputError, match="N2_CPUS in us-central1 leaves 28 vCPUs"):
        account().checked()
    server.set_quotas(N2_CPUS=32, PREEMPTIBLE_CPUS=100)
    account().checked()
    assert "only 3 of 8 can start" in capsys.readouterr().err


def test_stopped_machines_are_deleted_too_and_so_is_one_that_the_head_starts_meanwhile(server):
    first = [{"name": "head", "status": "RUNNING"}, {"name": "stopped", "status": "TERMINATED"}]
    server.answers[r"GET .*/instances\?filter=labels.ray-cluster-name.=.smm-a&"] = [
        {"items": first},
        {"items": [{"name": "late", "status": "STAGING"}]},
        {},
    ]
    server.answers["DELETE"] = [{}, {}, 404]
    account().remove("smm-a")
    assert re.findall(r"DELETE .*/us-central1-a/instances/(\w+)", "\n".join(server.asked)) == [
        "head",
        "stopped",
        "late",
    ]
    with pytest.raises(RunError, match="does not have permission"):
        account().remove("smm-b")
