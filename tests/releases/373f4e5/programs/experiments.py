import level2

trials = [level2.simulate(name, steps=30, seed=seed).observations for seed, name in enumerate(["aligned", "misread"])]
study = level2.infer_trials(trials)
print(study.summary())
print(study.trials[1].estimate)  # an Inference, informed by all the other trials
table = study.to_frame()  # a row for each trial, holder, subject and parameter; it needs pandas
