make demo   # a window, or without a display a GIF and a plot in out/
make test
level2 scan traffic.csv --out out/scan   # lane changes, safety measures, and when each follower noticed
level2 infer day1.csv day2.csv --out out/trials   # writes trials.csv and beliefs.png
level2 infer run.csv --json
level2 infer - < run.csv      # prints an estimate as each sample arrives
level2 forecast run.csv --seconds 2 --plot ahead.png
level2 check --scenario misread --episodes 40
level2 sweep --out out/grid                                      # the paper's 8 x 8 grid
level2 sweep --vary 1,0=1:3:1 --seeds 2 --infer posterior --out out/seeds
level2 scan traffic.csv --no-infer --lane-edges 0,3.6,7.2   # every lane change and its safety measures, in seconds
level2 scan traffic.csv --out out/scan                      # and when each follower noticed
level2 calibrate traffic.csv --out highway.toml             # then scan with --scenario highway.toml
level2 train --model game.py:model --steps 24 --out network.safetensors   # after Ctrl-C, run it again
level2 train --scenario road.toml --out road.safetensors
