"""Which images a step draws from a set that lives on the device."""

import jax
import jax.numpy as jnp
from jax import Array

_ROUNDS = 48


def _coin(values: Array, salt: Array) -> Array:
    mixed = (values ^ salt) * jnp.uint32(0x85EBCA6B)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
    return mixed >> 31 == 1


def shuffled(key: Array, positions: Array, count: int, unroll: bool = False) -> Array:
    """Some entries of a random permutation of `count`, without building it.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway, CRYPTO 2012). Sorting 300,000
    random numbers in each step would cost an accelerator more than the network does.
    """

    def swap_or_not(rows: Array, bits: Array) -> tuple[Array, None]:
        partners = (bits[0] % count + count - rows) % count
        return jnp.where(_coin(jnp.maximum(rows, partners), bits[1]), partners, rows), None

    bits = jax.random.bits(key, (_ROUNDS, 2), jnp.uint32)
    rows, _ = jax.lax.scan(swap_or_not, positions.astype(jnp.uint32), bits, unroll=unroll)
    return rows.astype(jnp.int32)


def batch_rows(key: Array, step: Array, count: int, batch_size: int, unroll: bool = False) -> Array:
    """Draws without replacement, and reshuffles when less than a batch is left."""
    epoch, batch = jnp.divmod(step, max(1, count // batch_size))
    positions = (batch * batch_size + jnp.arange(batch_size)) % count
    return shuffled(jax.random.fold_in(key, epoch), positions, count, unroll)
