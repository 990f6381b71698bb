"""Lanelet2 maps: OpenStreetMap XML in which a relation of type lanelet names a left and a right way."""

from xml.etree.ElementTree import Element

import numpy as np

from ..site import Lanelet, Site
from ..tracks import TrackError

_FOR_VEHICLES = ("road", "highway", "emergency_lane", "bus_lane")  # subtypes; the first is the default


def _tags(element: Element) -> dict[str | None, str]:
    return {tag.get("k"): tag.get("v", "") for tag in element.iter("tag")}


def lanelets_in(root: Element) -> Site:
    nodes = {node.get("id"): _tags(node) | node.attrib for node in root.iter("node")}
    is_local = all("local_x" in node for node in nodes.values())
    axes = ("local_x", "local_y") if is_local else ("lon", "lat")
    ways = {way.get("id"): [each.get("ref") for each in way.iter("nd")] for way in root.iter("way")}

    def bound(relation: Element, side: str) -> np.ndarray:
        try:
            way = {member.get("role"): member.get("ref") for member in relation.iter("member")}[side]
            points = np.array([[float(nodes[node][axis]) for axis in axes] for node in ways[way]])
        except (KeyError, ValueError):
            points = np.zeros(0)
        if len(points) < 2 or not np.isfinite(points).all():
            raise TrackError(f"lanelet {relation.get('id')} lacks its {side} bound, or that bound's positions")
        return points

    lanelets = [
        Lanelet(bound(relation, "left"), bound(relation, "right"))
        for relation in root.iter("relation")
        if _tags(relation).get("type") == "lanelet"
        and _tags(relation).get("subtype", _FOR_VEHICLES[0]) in _FOR_VEHICLES
        and relation.get("action") != "delete"
    ]
    if not lanelets:
        raise TrackError("this map holds no lanelet for vehicles; it must be a Lanelet2 map, not plain OpenStreetMap")
    return Site(lanelets=lanelets, is_local=is_local)
