"""Cars on a straight road, written with the same `Game` and `Model` as any user's game.

In the order to read them in:

    scenario, presets  every constant, and ready-made values
    game               the scenario as a game, and as a model for observers
    styles             the game for drivers with a style of their own
    individuals        an observer's models of such drivers
    no_game            drivers who solve none
    population         the kinds of drivers, and the encounters that an observer is trained on
    ramp               the game beside a queue
    learning           how a driver revises its beliefs
    best_response      a driver's first control, where its cost is quadratic
    highway_driver     the same among other cars, on the highway
    outcome, chances   merged or deadlocked, and how likely each is
    simulation         `simulate`
    aware              a policy that reasons about how it is being read
"""
