"""The terms of COCL's loss (Miao et al., AAAI 2024), as pure functions of fixed-shape arrays.

Shapes: N known images, M outliers, K known classes, T tail classes, embeddings of width D.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from cocl_jax.errors import require_choice

VARIANTS = ("paper", "released")


def l2_normalize(x: ArrayLike) -> Array:
    """Scales the last axis to length 1. A zero vector stays zero, with a finite gradient."""
    x = jnp.asarray(x)
    return x * jax.lax.rsqrt(jnp.maximum(jnp.square(x).sum(axis=-1, keepdims=True), 1e-24))


def masked_mean(values: Array, mask: Array) -> Array:
    """The mean of the values where `mask` is true, or 0 if there are none."""
    return jnp.where(mask, values, 0).sum() / jnp.maximum(mask.sum(), 1)


def id_loss(logits: Array, labels: Array) -> Array:
    """The first term of Eq. 2: the known images' mean cross-entropy, of K or K+1 logits.

    >>> round(float(id_loss(jnp.zeros((2, 4)), jnp.array([0, 1]))), 3)  # log 4
    1.386
    """
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def outlier_loss(logits: Array) -> Array:
    """The second term of Eq. 2: the mean cross-entropy of (M, K+1) logits against the last class.

    >>> round(float(outlier_loss(jnp.log(jnp.array([[1.0, 1.0, 2.0]])))), 3)  # log 2
    0.693
    """
    return -jax.nn.log_softmax(logits)[:, -1].mean()


def tail_loss(
    embeddings: Array,
    labels: Array,
    outlier_embeddings: Array,
    prototypes: Array,
    tail_classes: ArrayLike,
    *,
    temperature: float = 0.07,
    variant: str = "paper",
) -> Array:
    """Eq. 3 and 4: pulls tail images to their prototype, away from the others and from outliers.

    Args:
        embeddings: (N, D), of all the known images of the batch.
        labels: (N,).
        outlier_embeddings: (M, D).
        prototypes: (T, D); row i belongs to `tail_classes[i]`.
        tail_classes: (T,) labels.
        temperature: the paper's t.
        variant: "paper" compares by cosine; "released" adds the cosines of the two halves.

    Returns:
        The mean over the tail images, or 0 if there is none.

    >>> x, y = jnp.eye(2)[:1], jnp.eye(2)[1:]
    >>> loss = tail_loss(x, jnp.array([7]), y, x, jnp.array([7]), temperature=1.0)
    >>> round(float(loss), 3)  # log(1 + 1/e)
    0.313
    """
    require_choice("variant", variant, VARIANTS)
    pieces = 1 if variant == "paper" else 2

    def scaled(x: Array) -> Array:
        return jnp.hstack([l2_normalize(piece) for piece in jnp.split(x, pieces, axis=-1)])

    rivals = jnp.concatenate([prototypes, outlier_embeddings])
    log_probabilities = jax.nn.log_softmax(scaled(embeddings) @ scaled(rivals).T / temperature)
    is_own = labels[:, None] == jnp.asarray(tail_classes)
    return masked_mean(-log_probabilities[:, : len(prototypes)], is_own)


def draw_head_rows(key: Array, labels: Array, head_classes: ArrayLike, count: int) -> Array:
    """Draws a head image for each outlier, uniformly: the negatives of `head_loss`.

    Args:
        key: a JAX random key.
        labels: (N,), of the batch's known images.
        head_classes: labels, as from `priors.head_classes`.
        count: M.

    Returns:
        (M,) rows of `labels`; all -1 if the batch has no head image.

    >>> draw_head_rows(jax.random.key(0), jnp.array([5, 0, 6]), jnp.array([0, 1]), 2).tolist()
    [1, 1]
    """
    is_head = jnp.isin(labels, jnp.asarray(head_classes))
    heads_so_far = jnp.cumsum(is_head)
    rank = jax.random.randint(key, (count,), 0, jnp.maximum(heads_so_far[-1], 1))
    rows = (heads_so_far <= rank[:, None]).sum(axis=1)
    return jnp.where(is_head.any(), rows, -1)


def head_loss(
    embeddings: Array,
    outlier_embeddings: Array,
    head_rows: Array,
    *,
    margin: float = 1.0,
    variant: str = "paper",
) -> Array:
    """Eq. 5 and 6: an outlier should be nearer the farthest outlier than a head image.

    Args:
        embeddings: (N, D), of all the known images of the batch.
        outlier_embeddings: (M, D).
        head_rows: (M,) rows of `embeddings`, from `draw_head_rows`.
        margin: by how much it should be nearer.
        variant: "paper" uses squared Euclidean distance; "released" uses Euclidean.

    Returns:
        The mean over the outliers, or 0 if the batch has no head image.

    >>> outliers = jnp.array([[0.0], [2.0]])
    >>> float(head_loss(jnp.array([[1.0]]), outliers, jnp.array([0, 0])))  # 4 - 1 + 1
    4.0
    """
    require_choice("variant", variant, VARIANTS)

    def distance_to(others: Array) -> Array:
        squared = jnp.square(outlier_embeddings - others).sum(axis=-1)
        return squared if variant == "paper" else jnp.sqrt(jnp.maximum(squared, 1e-12))

    # A row's own length is the same for all its candidates, so the search leaves it out.
    products = jnp.matmul(outlier_embeddings, outlier_embeddings.T, precision="highest")
    farthest = jnp.argmax(jnp.diagonal(products) - 2 * products, axis=1)
    gap = distance_to(outlier_embeddings[farthest]) - distance_to(embeddings[head_rows])
    return masked_mean(jax.nn.relu(gap + margin), head_rows >= 0)


def cocl_loss(
    id_term: Array,
    outlier_term: Array,
    tail_term: Array,
    head_term: Array,
    *,
    outlier_weight: float = 0.05,
    tail_weight: float = 0.05,
    head_weight: float = 0.1,
) -> Array:
    """Eq. 7: the sum of the four losses above, weighted by the paper's gamma, alpha and beta."""
    outlier_class_loss = id_term + outlier_weight * outlier_term  # Eq. 2
    return outlier_class_loss + tail_weight * tail_term + head_weight * head_term


def uniformity_loss(logits: Array) -> Array:
    """Outlier Exposure: the mean cross-entropy of (M, K) logits against the uniform distribution.

    >>> round(float(uniformity_loss(jnp.zeros((1, 4)))), 3)  # its minimum, log K
    1.386
    """
    return -jax.nn.log_softmax(logits).mean()
