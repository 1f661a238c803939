# Two tasks take asyncio's locks in opposite orders. Tasks are not examined, and the report says so.
# EXPECT: {"verdict": "clear", "cycles": []}
import asyncio

from stage import ready


async def take(first, second):
    async with first:
        await asyncio.sleep(0)
        async with second:
            pass


async def main():
    one, two = asyncio.Lock(), asyncio.Lock()
    ready()
    await asyncio.gather(take(one, two), take(two, one))


asyncio.run(main())
