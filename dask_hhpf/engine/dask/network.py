"""Find out who can reach whom. These run on the scheduler or on a worker."""

import asyncio

from distributed.comm.addressing import get_address_host_port

from dask_hhpf.engine.mailbox import WorkersLost

_ANSWER_SECONDS = 5.0


class Unreachable(WorkersLost):
    """Messages between two workers did not get through. The arguments are their addresses."""

    def __str__(self) -> str:
        return "The connection between the workers {} and {} broke.".format(*self.args)


async def is_listening(address: str) -> bool:
    """Dask would try again until its time is up, but a closed port says so at once."""
    try:
        connecting = asyncio.open_connection(*get_address_host_port(address))
        _, writer = await asyncio.wait_for(connecting, _ANSWER_SECONDS)
    except (OSError, ValueError, NotImplementedError):
        return False
    writer.close()
    return True


async def is_there(address: str) -> bool:
    """`is_listening`, with the benefit of the doubt for a protocol that has no ports."""
    return not address.startswith(("tcp:", "tls:")) or await is_listening(address)


async def out_of_reach(addresses: list[str]) -> list[str]:
    answers = await asyncio.gather(*map(is_there, addresses))
    return [address for address, answer in zip(addresses, answers, strict=True) if not answer]
