"""One training step: draw, augment, loss, update. Pure, and the same for every method."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cocl_jax.data.pipeline.augment import Augmentation
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.encoders.network import Network, Outputs
from cocl_jax.encoders.resnet import ResNet
from cocl_jax.methods.base import Batch, Terms
from cocl_jax.support import python_files
from cocl_jax.support.compiling import dtype_for, full_precision, same_on_any_cores
from cocl_jax.training import parallel, plan

_ROUNDS = 48
# The labels of a batch's known rows. Mixed images have several, each with its share of the loss.
Targets = Array | list[tuple[Array, Any]]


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


class State(NamedTuple):
    step: Array
    key: Array  # the seed, as data, so that runs with other seeds share the compiled step
    variables: Variables
    optimizer: optax.OptState
    kept: dict[str, Any]  # beside the weights: "detector", "outlier_shares", "classes"


class Data(NamedTuple):
    """Whole sets on the device, or else one streamed batch with an axis for the views."""

    images: Array
    labels: Array
    outliers: Array | None
    rows: Array | None = None  # what an epoch draws, if some images repeat in it


def unaugmented(network: Network, variables: Variables, pixels: Array) -> Array:
    """The frozen stages' output for uint8 images, as a cache of it holds it."""
    stop = network.settings.frozen_stages
    return network.encode(variables, pixels / 255, stop).astype(jnp.float16)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """When `resident`, `Data` holds whole sets: pixels, or with no augmentation `unaugmented`."""

    network: Network
    phase: plan.Phase
    drawn_counts: np.ndarray  # the classes' sizes in an epoch, repeats included
    devices: parallel.Jit
    augmentation: Augmentation | None  # None only with frozen stages
    resident: bool = True

    @property
    def optimizer(self) -> optax.GradientTransformation:
        return plan.optimizer(self.phase, self.network.trains)

    @property
    def _sizes(self) -> list[int]:
        return [self.phase.batch_size] * self.phase.stage.views + [self.phase.outlier_batch_size]

    @property
    def _unrolls(self) -> bool:
        """An accelerator launches each trip of a loop apart. A CPU would only compile longer."""
        return self.devices.platform != "cpu"

    def draw(self, state: State, data: Data) -> tuple[list[Array], Array]:
        """This device's rows of each view and then of the outliers, and all the labels."""
        views, outliers = self.phase.stage.views, data.outliers
        if not self.resident:
            parts = [data.images[:, view] for view in range(views)]
            parts += [] if outliers is None else [outliers[:, 0]]
            return parts, self.devices.whole(data.labels)
        keys = jax.random.split(jax.random.fold_in(state.key, 0))
        count = len(data.images if data.rows is None else data.rows)

        def my_rows(key: Array, count: int, size: int) -> Array:
            return self.devices.mine(batch_rows(key, state.step, count, size, self._unrolls))

        rows = my_rows(keys[0], count, self.phase.batch_size)
        rows = rows if data.rows is None else data.rows[rows]
        parts = [data.images[rows]] * views
        if outliers is not None:
            parts.append(outliers[my_rows(keys[1], len(outliers), self.phase.outlier_batch_size)])
        return parts, self.devices.whole(data.labels[rows])

    def transformed(self, key: Array, x: Array, labels: Array) -> tuple[Array, Any]:
        """A user's function sees the known images of the whole batch, on any number of devices."""
        if not (own := python_files.split(self.phase.settings.transform)):
            return x, labels
        *views, outliers = self.devices.separate(x, self._sizes)
        known, targets = python_files.function_of(*own)(key, jnp.concatenate(views), labels)
        parts = [*jnp.split(known, len(views)), outliers]
        return self.devices.join([self.devices.mine(x) for x in parts if len(x)]), targets

    def inputs(self, state: State, data: Data) -> tuple[Array, Targets, Array]:
        """The network's input, the labels of its known rows, and a key for the loss."""
        parts, labels = self.draw(state, data)
        step_key = jax.random.fold_in(jax.random.fold_in(state.key, 1), state.step)
        loss_key, *part_keys = jax.random.split(step_key, len(parts) + 1)
        x, targets = self.devices.join(parts), jnp.tile(labels, self.phase.stage.views)
        if self.augmentation:
            keys = [jax.random.split(*pair) for pair in zip(part_keys, self._sizes, strict=False)]
            row_keys = self.devices.join([self.devices.mine(part) for part in keys])
            x = self.augmentation(row_keys, x, self._unrolls)
            x, targets = self.transformed(jax.random.fold_in(loss_key, 2), x, targets)
            if frozen := self.network.settings.frozen_stages:
                x = self.network.encode(state.variables, x, frozen)
        elif not self.resident:
            x = unaugmented(self.network, state.variables, x)
        return x, targets, loss_key

    def terms(
        self, kept: dict[str, Any], params: Any, outputs: Outputs, targets: Targets, key: Array
    ) -> tuple[Terms, dict[str, Any]]:
        """The stage's loss on the whole batch, from this device's rows of output; and `kept`."""
        fields = [self.devices.separate(rows, self._sizes) for rows in outputs]
        known = Outputs(*(jnp.concatenate(parts[:-1]) for parts in fields))
        targets = targets if isinstance(targets, list) else [(targets, 1)]
        shares = jnp.array([share for _, share in targets], jnp.float32)
        means, labels = None, jnp.stack([y for y, _ in targets])[shares.argmax()]
        if self.phase.stage.needs_class_means:
            running, means = self.phase.stage.update_means(kept["classes"], known.features, labels)
            kept = kept | {"classes": running}
        batch = Batch(
            known=known,
            labels=labels,
            outliers=Outputs(*(parts[-1] for parts in fields)),
            class_counts=self.drawn_counts,
            key=key,
            prototypes=params.get("prototypes"),
            outlier_shares=kept.get("outlier_shares"),
            class_means=means,
        )
        each = [self.phase.stage.loss(batch._replace(labels=y)) for y, _ in targets]
        return jax.tree.map(lambda *term: (jnp.stack(term, -1) * shares).sum(-1), *each), kept

    def gradients(
        self, state: State, x: Array, targets: Targets, key: Array
    ) -> tuple[Any, Terms, Any, dict[str, Any]]:
        """The gradients, the loss terms, any new batch statistics, and the new `state.kept`."""
        train, start = not self.phase.stage.freezes_statistics, self.network.settings.frozen_stages
        moves = plan.trained(self.phase, self.network.trains, state.variables["params"])
        rngs = {"dropout": jax.random.fold_in(key, 1)}  # for a user's own backbone
        options: Any = {"mutable": ["batch_stats"], "rngs": rngs}

        def loss(params: Any) -> tuple[Array, Any]:
            params = jax.tree.map(lambda x, y: x if y else jax.lax.stop_gradient(x), params, moves)
            variables = state.variables | {"params": params}
            outputs, changed = self.network.apply(variables, x, train, start, **options)
            terms, kept = self.terms(state.kept, params, outputs, targets, key)
            return terms["loss"], (terms, changed, kept)

        gradients, others = jax.grad(loss, has_aux=True)(state.variables["params"])
        return self.devices.average(gradients), *others

    def update(self, state: State, x: Array, targets: Targets, key: Array) -> tuple[State, Terms]:
        gradients, terms, statistics, kept = self.gradients(state, x, targets, key)
        terms |= {"gradient_norm": optax.tree.norm(gradients)}
        params = state.variables["params"]
        updates, optimizer = self.optimizer.update(gradients, state.optimizer, params)
        variables = state.variables | statistics | {"params": optax.apply_updates(params, updates)}
        return State(state.step + 1, state.key, variables, optimizer, kept), terms

    @property
    def loops(self) -> bool:
        """Inside a loop, XLA's CPU convolution has gradients a hundred times slower."""
        return self.resident and self.devices.platform != "cpu"

    @functools.cached_property
    def compiled(self) -> Any:
        """This function of `(state, data, count)`, under `jit` or `pmap`."""
        backbone = self.network.backbone
        by_kernels = isinstance(backbone, ResNet) and backbone.cpu_kernels
        return self.devices.compile(self, **(same_on_any_cores() if by_kernels else {}))

    def __call__(self, state: State, data: Data, count: Array) -> tuple[State, Terms]:
        """Takes one step, or `count` if it `loops`."""
        return self.many(state, data, count) if self.loops else self.one(state, data)

    def one(self, state: State, data: Data) -> tuple[State, Terms]:
        dtype = dtype_for(self.network.settings.dtype, self.devices.platform)
        update = full_precision(self.update) if dtype == jnp.float32 else self.update
        return update(state, *self.inputs(state, data))

    def many(self, state: State, data: Data, count: Array) -> tuple[State, Terms]:
        """Takes `count` steps and sums their terms. It stops after a loss that is not finite."""
        one = jax.jit(self.one)  # so that finding the terms' names does not trace it a second time

        def goes_on(carry: tuple[State, Terms]) -> Array:
            return (carry[0].step < state.step + count) & jnp.isfinite(carry[1]["loss"])

        def advance(carry: tuple[State, Terms]) -> tuple[State, Terms]:
            after, terms = one(carry[0], data)
            return after, jax.tree.map(jnp.add, carry[1], terms)

        zeros = {name: jnp.zeros(()) for name in one.eval_shape(state, data)[1]}
        return jax.lax.while_loop(goes_on, advance, (state, zeros))
