"""The edge's dealings with the controller.

`channel` keeps the WebSocket open and passes orders to the edge. `demand` reports what players
fetch, and `fills` fetches the units that the controller orders, behind viewers' traffic. `checks`
repeats the tests whose failures the heartbeats report.
"""
