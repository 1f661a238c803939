# A full pipe in front of a slow reader, and a shell that waits for both.
# EXPECT: {"verdict": "clear", "cycles": []}
echo READY $$
yes | cat | while read -r line; do sleep 3600; done
