"""XML files, told apart by their root."""

from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ..site import Site
from ..tracks import TrackError, Tracks
from .commonroad import commonroad
from .lanelet2 import lanelets_in
from .sumo import FloatingCars

_MOST_ELEMENTS = 5_000_000  # of a file that is held whole


def read_xml(file: BinaryIO, site: Site) -> Tracks:
    tree, cars = _parsed(file, ("fcd-export", "commonRoad"), "SUMO's <fcd-export> or <commonRoad>")
    if tree is not None and (site.lanelets or site.area is not None):
        raise TrackError("a CommonRoad file has its own lanelets and extent, so it takes no map and no area")
    return (cars.tracks(site) if tree is None else commonroad(tree)).described(has_fronts=True)


def read_map(file: BinaryIO) -> Site:
    tree = _parsed(file, ("osm",), "a Lanelet2 map's <osm>")[0]
    assert tree is not None
    return lanelets_in(tree)


def _parsed(file: BinaryIO, roots: tuple[str, ...], expected: str) -> tuple[Element | None, FloatingCars]:
    """Floating cars are collected as they come; anything else is held whole."""
    parser = expat.ParserCreate()
    tree = TreeBuilder()
    cars = FloatingCars()
    root, count = "", 0

    def refuse_entities(*_: Any) -> None:
        raise TrackError("this XML file declares entities, which tracks never need")

    def build(tag: str, values: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > _MOST_ELEMENTS:
            raise TrackError(f"such a file may have at most {_MOST_ELEMENTS:,} elements")
        tree.start(tag, values)

    def choose(tag: str, values: dict[str, str]) -> None:
        nonlocal root
        root = tag
        if tag not in roots:
            raise TrackError(f"this XML file's root is <{tag[:40]}>, not {expected}")
        if tag == "fcd-export":
            parser.StartElementHandler = cars.start
        else:
            parser.StartElementHandler = build
            parser.EndElementHandler = tree.end
            parser.CharacterDataHandler = tree.data
            build(tag, values)

    parser.EntityDeclHandler = refuse_entities
    parser.StartElementHandler = choose
    try:
        parser.ParseFile(file)
    except TrackError:
        raise
    except expat.ExpatError as error:
        raise TrackError(f"the XML is broken or cut short: {error}") from None
    except (LookupError, ValueError) as error:
        cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
        raise TrackError(f"line {parser.CurrentLineNumber}: {cause}") from None
    return None if root == "fcd-export" else tree.close(), cars
