"""torch reports that the CPU's memory has run out as a RuntimeError."""


def is_out_of_memory(error: Exception) -> bool:
    signs = ("DefaultCPUAllocator", "std::bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def raise_if_out_of_memory(error: RuntimeError) -> None:
    if is_out_of_memory(error):
        raise MemoryError("there is not enough memory; pass a smaller image or batch") from error
