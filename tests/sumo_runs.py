"""Real SUMO runs on a slanted road of three lanes, on which fast cars pass slow ones."""

import subprocess
import sys
from pathlib import Path

FILES = {
    "n.nod.xml": '<nodes><node id="a" x="0" y="0"/><node id="b" x="-800" y="600"/></nodes>',
    "n.edg.xml": '<edges><edge id="e" from="a" to="b" numLanes="3" speed="30"/></edges>',
    "n.rou.xml": '<routes><vType id="slow" maxSpeed="14" sigma="0"/><vType id="fast" sigma="0" speedDev="0.2"/>'
    '<route id="r" edges="e"/><person id="walker" depart="0"><walk edges="e"/></person>'
    '<flow id="slow" type="slow" route="r" begin="0" end="60" period="11" departSpeed="14"/>'
    '<flow id="fast" type="fast" route="r" begin="2" end="60" period="1.7" departSpeed="max" departLane="random"/>'
    "</routes>",
}


def run_sumo(folder, output, *options):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    for program, *arguments in (
        ["netconvert", "-n", "n.nod.xml", "-e", "n.edg.xml", "-o", "n.net.xml"],
        ["sumo", "-n", "n.net.xml", "-r", "n.rou.xml", "--end", "100", "--fcd-output", output, *options],
    ):
        command = [Path(sys.executable).with_name(program), *arguments, "--xml-validation", "never"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
