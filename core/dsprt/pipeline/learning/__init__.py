"""The learned model: it finds out what is normal for a sensor, and keeps that up to date.

A reading is seen in four views. Each is judged against its own peaks in the last three weeks or so.

    level       the reading, less its moving mean                        `own_views`
    jump        the change since the reading before                      `own_views`
    neighbours  the level, less what the neighbours' levels predict      `neighbour_views`
    slow        the last of these, averaged over a quarter of a block    `neighbour_views`

`pace` cuts time into steps and blocks. Nothing is learned within a step, so a replay takes a whole
step of all sensors at once, through the same code as a live node. `tails` turns peaks into limits,
and `learner` turns the views into LLRs. `saving` keeps its `state` across restarts.

The manual calls a view's limit its bound, to tell it from model.limits.
Arrays have the sensor on their first axis.
"""
