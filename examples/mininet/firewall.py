"""An os-ken application of your own: it blocks and logs Telnet, and hands the rest to hubcache."""

from typing import Any

from os_ken.base.app_manager import OSKenApp

# isort: split
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

HUBCACHE_TABLE = 10  # `first_table` in cluster.yaml
COOKIE = 1


class Firewall(OSKenApp):
    """Owns table 0, so it sees each packet before hubcache does."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def program(self, event: Any) -> None:
        switch = event.msg.datapath
        telnet = parser.OFPMatch(eth_type=0x0800, ip_proto=6, tcp_dst=23)
        to_us = [parser.OFPActionOutput(ofp.OFPP_CONTROLLER)]
        for priority, match, step in (
            (1, telnet, parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, to_us)),
            (0, parser.OFPMatch(), parser.OFPInstructionGotoTable(HUBCACHE_TABLE)),
        ):
            rule = {"priority": priority, "match": match, "instructions": [step]}
            switch.send_msg(parser.OFPFlowMod(switch, cookie=COOKIE, table_id=0, **rule))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def log(self, event: Any) -> None:
        if event.msg.cookie == COOKIE:  # os-ken shows every application every packet-in
            self.logger.warning("blocked Telnet at switch %d", event.msg.datapath.id)
