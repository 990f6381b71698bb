"""XML files, told apart by their root."""

from typing import Any, BinaryIO
from xml.etree.ElementTree import TreeBuilder
from xml.parsers import expat

from ..tracks import TrackError, Tracks
from .commonroad import commonroad
from .sumo import FloatingCars

_MOST_ELEMENTS = 5_000_000  # of a CommonRoad file, which is held whole


def read_xml(file: BinaryIO) -> Tracks:
    parser = expat.ParserCreate()
    tree = TreeBuilder()
    cars = FloatingCars()
    root, count = "", 0

    def refuse_entities(*_: Any) -> None:
        raise TrackError("this XML file declares entities, which tracks never need")

    def build(tag: str, values: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > _MOST_ELEMENTS:
            raise TrackError(f"a CommonRoad file may have at most {_MOST_ELEMENTS:,} elements")
        tree.start(tag, values)

    def choose(tag: str, values: dict[str, str]) -> None:
        nonlocal root
        root = tag
        if tag == "commonRoad":
            parser.StartElementHandler = build
            parser.EndElementHandler = tree.end
            parser.CharacterDataHandler = tree.data
            build(tag, values)
        elif tag == "fcd-export":
            parser.StartElementHandler = cars.start
        else:
            raise TrackError(f"this XML file's root is <{tag[:40]}>, not SUMO's <fcd-export> or <commonRoad>")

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
    return commonroad(tree.close()) if root == "commonRoad" else cars.tracks()
