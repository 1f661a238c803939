"""What the kernel says of things that processes share: pipes, sockets, children, file locks and semaphores.

Nothing here consumes from a descriptor, or opens a file of the target's. `host.Host` is the index that all readers use.
"""
