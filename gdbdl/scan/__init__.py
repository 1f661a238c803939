"""Finds lock-order inversions, relocks and leaks in machine code, without running it.

    loader, image, binary     the files, linked into one address space
    callgraph, selection      which functions can reach a lock, from a look at their bytes, and which are walked
    walk                      every path through each of those, callees first, to an `outline`
    indirect, names           where calls through pointers go, and which lock a value is
    summaries, nestings       what each call may wait for, and under which locks
    inversions, relocks, leaks
    describe                  source lines, and one finding for each bug

`pipeline.scan` is the way in. The method follows the deadlock detector of the Svace analyser, which works on source:
function summaries, a lock graph and a gate-lock rule.
"""
