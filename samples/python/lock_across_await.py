# A task keeps a threading.Lock while it awaits, and another task then blocks the loop's thread on that lock.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "unknown-holder"}
import asyncio
import threading

from stage import ready, start, tick


async def refresh():
    with cache:  # WAIT MainThread
        await asyncio.sleep(0)


async def main():
    ready()
    await asyncio.gather(refresh(), refresh())


cache = threading.Lock()
start(tick)
asyncio.run(main())
