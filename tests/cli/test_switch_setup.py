"""The testbed's tests run the script. These are its refusals and its variants."""

import pytest

CLUSTER = """
hub: hub
sites: [{name: hub}, {name: hill, switch_address: 10.0.1.2}]
links: [{from: hub, to: hill, delay_ms: 1, from_port: 3, to_port: 7}]
controller: {openflow: "10.0.1.1:6653", api: "10.0.1.1:8470", in_band: {port: 9}}
"""


@pytest.fixture
def cluster(tmp_path):
    (path := tmp_path / "cluster.yaml").write_text(CLUSTER)
    return path


def test_ports_take_the_interfaces_that_are_named(cli, cluster):
    flags = ["--site", "hill", "--port", "7=wlan0", "--port", "20=lan", "--bridge", "hc"]
    script = cli.json("switch-setup", cluster, *flags)["script"]
    for interface, port in (("eth1", 1), ("wlan0", 7), ("lan", 20)):
        assert (
            f"add-port hc {interface} -- set interface {interface} ofport_request={port}" in script
        )
    assert "ip address replace 10.0.1.2/32 dev hc" in script


def test_the_hubs_script_says_how_to_set_up_a_controller_on_another_machine(cli, cluster):
    script = cli.json("switch-setup", cluster, "--site", "hub")["script"]
    assert "# Port 9: the controller" in script
    assert "#   ip address replace 10.0.1.1/32 dev eth1" in script


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--site", "hil"], "there is no site 'hil'"),
        (["--port", "wlan0"], "not N=INTERFACE"),
        (["--port", "4=a;reboot"], "not an interface's name"),
        (["--port", "4=eth1"], "eth1 is named twice"),
        (["--port", "70000=lan"], "from 1 to 65279"),
    ],
)
def test_bad_flags_are_refused(cli, cluster, flags, cause):
    assert cause in cli.error("switch-setup", cluster, "--site", "hill", *flags)


def test_a_wildcard_is_no_address_to_connect_to(cli, cluster):
    cluster.write_text(CLUSTER.replace("10.0.1.1", "0.0.0.0").replace(", in_band: {port: 9}", ""))
    assert "needs the controller's address" in cli.error("switch-setup", cluster, "--site", "hub")
