import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from deploy.image import CHECKOUT, in_context, instructions
from deploy.sandbox import Host, new_folder
from deploy.tools import tool


def test_hadolint_finds_nothing():
    assert tool("hadolint", CHECKOUT / "Dockerfile") == ""


def test_the_pins_satisfy_the_project():
    lines = (CHECKOUT / "requirements-image.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"]):
        pin = pins.get(canonicalize_name(needed.name))
        assert pin and pin in needed.specifier, f"for {needed}, run {lines[1].strip('# ')}"
    for needed in project["optional-dependencies"]["demo"]:
        assert needed in (CHECKOUT / "Dockerfile").read_text()


def test_the_builder_sees_what_it_copies_and_no_credentials():
    copies = [rest.split()[:-1] for word, rest in instructions() if word == "COPY"]
    assert all(in_context(name) for names in copies if "--from" not in names[0] for name in names)
    assert not any(map(in_context, ["credentials", "k8s", "state", ".git"]))


def test_the_image_runs_unprivileged_on_a_read_only_root(image, tmp_path):
    script = "id -u; touch /x /state/x 2>&1; tierfed --help; python -c 'import matplotlib.figure'"
    mounts = [(new_folder(tmp_path, "tmp", 0o1777), "/tmp", False)]
    host = Host("image", tmp_path)
    try:
        container = image.container("image", ["sh", "-c"], [script], {}, mounts, read_only=True)
        output = host.finish(host.start(container))
    finally:
        host.close()
    assert output.startswith("10001\n")
    assert output.count("Read-only file system") == 2
    assert "Usage: tierfed" in output
