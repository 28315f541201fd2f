"""SipHash-1-3 of 64-bit fingerprints: the only source of a sketch's randomness.

The derivations treat its outputs as independent and uniform, which holds against anyone who lacks the seed.
"""

import hashlib
import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief, whole

from .jit import inline, kernel

SEED_BYTES = 16
U = np.uint64


def make_seed(seed: object) -> bytes:
    """128 secret bits for None; else 128 bits that depend on the given number or bytes alone."""
    if seed is None:
        return secrets.token_bytes(SEED_BYTES)
    if isinstance(seed, bytes):
        material = b"bytes:" + seed
    elif isinstance(seed, str):
        raise TypeError(f"seed must be None, a whole number or bytes, not {brief(seed)}.")
    else:
        material = b"int:%d" % whole("seed", seed)
    return hashlib.blake2b(material, digest_size=SEED_BYTES).digest()


def derive_keys(seed: bytes, count: int, purpose: bytes = b"") -> NDArray[np.uint64]:
    """`count` independent SipHash keys, one a row. Different purposes give independent keys."""
    stream = hashlib.shake_256(seed + purpose).digest(16 * count)
    return np.frombuffer(stream, dtype="<u8").astype(np.uint64).reshape(count, 2)


@inline
def rotate(x: Any, bits: int) -> Any:
    return (x << U(bits)) | (x >> U(64 - bits))


@inline
def sip_round(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    a += b
    c += d
    b = rotate(b, 13) ^ a
    d = rotate(d, 16) ^ c
    a = rotate(a, 32) + d
    c += b
    return a, rotate(b, 17) ^ c, rotate(c, 32), rotate(d, 21) ^ a


@inline
def sip128(k0: Any, k1: Any, message: Any) -> tuple[Any, Any]:
    """Both words of SipHash-1-3-128 of one uint64. Leaving the second unused saves its three rounds."""
    a = k0 ^ U(0x736F6D6570736575)
    b = k1 ^ U(0x646F72616E646F6D ^ 0xEE)
    c = k0 ^ U(0x6C7967656E657261)
    d = k1 ^ U(0x7465646279746573)
    length = U(8 << 56)
    a, b, c, d = sip_round(a, b, c, d ^ message)
    a, b, c, d = sip_round(a ^ message, b, c, d ^ length)
    a, b, c, d = sip_round(a ^ length, b, c ^ U(0xEE), d)
    a, b, c, d = sip_round(a, b, c, d)
    a, b, c, d = sip_round(a, b, c, d)
    first = a ^ b ^ c ^ d
    a, b, c, d = sip_round(a, b ^ U(0xDD), c, d)
    a, b, c, d = sip_round(a, b, c, d)
    a, b, c, d = sip_round(a, b, c, d)
    return first, a ^ b ^ c ^ d


@kernel
def hash_block(key: NDArray[np.uint64], codes: NDArray[np.uint64], out: NDArray[np.uint64]) -> None:
    """One word for each code, in a loop that vectorises."""
    k0, k1 = key[0], key[1]
    for i in range(codes.size):
        out[i] = sip128(k0, k1, codes[i])[0]


@kernel
def hash_block_wide(
    key: NDArray[np.uint64], codes: NDArray[np.uint64], first: NDArray[np.uint64], second: NDArray[np.uint64]
) -> None:
    """Two words for each code, in a loop that vectorises."""
    k0, k1 = key[0], key[1]
    for i in range(codes.size):
        first[i], second[i] = sip128(k0, k1, codes[i])
