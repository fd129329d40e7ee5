"""From flats and darks, (rows, frames, bins), to the beam and the dark level of each view."""

import numpy as np

from torch_agtv.scans.correcting.repair import running_median


def _smooth(frames: np.ndarray) -> np.ndarray:
    return running_median(frames.reshape(-1, frames.shape[2]), 3).reshape(frames.shape)


def _expected(frames: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Each frame as it would be without zingers, which only ever add."""
    if frames.shape[1] == 1:  # a pixel's own gain shows in the views too
        mean = np.ma.masked_invalid(views).mean(1, keepdims=True).filled(1)
        gain = np.nan_to_num(mean / _smooth(mean), nan=1).clip(min=1)
        return _smooth(frames) * gain
    levels = np.ma.median(np.ma.masked_invalid(frames), 2, keepdims=True).filled(1)
    levels = np.where(levels > 0, levels, 1)
    return np.sort(frames / levels, 1)[:, (frames.shape[1] - 1) // 2, None] * levels


def zingers(frames: np.ndarray, views: np.ndarray, beam: np.ndarray | float | None) -> np.ndarray:
    """Values that stand above the other frames' by much of the `beam`, by default their own."""
    with np.errstate(all="ignore"):
        expected = _expected(frames, views)
        excess, alone = np.nan_to_num(frames - expected), frames.shape[1] == 1
        steps = np.diff(excess, axis=2) if alone else np.diff(np.diff(excess, axis=1)) / 2**0.5
        noise = 1.05 * np.median(np.abs(steps), (1, 2), keepdims=True)
        noise = np.maximum(noise, np.sqrt(np.abs(expected)) * (expected < 100))  # few counts
        scale = np.abs(expected if beam is None else beam) * (4 if alone else 1)
        narrow = excess - _smooth(excess) > 9 * noise + 0.05 * scale
        return (narrow & (excess > 0)) | (excess > 9 * noise + 0.5 * scale)


def without_zingers(
    frames: np.ndarray, views: np.ndarray, beam: np.ndarray | float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """And how many each row had."""
    hit = zingers(frames, views, beam)
    return np.where(hit, _expected(frames, views), frames) if hit.any() else frames, hit.sum((1, 2))


def beyond_the_beam(views: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Zingers in the views that no sample explains: far above the beam, and in one view only."""
    with np.errstate(invalid="ignore"):
        around = np.minimum(np.roll(views, 1, 1), np.roll(views, -1, 1))
        return (views > 1.5 * beam + 8 * np.sqrt(beam)) & (around < 1.2 * beam)


def mean(frames: np.ndarray) -> np.ndarray:
    good = np.isfinite(frames)
    return np.where(good, frames, 0).sum(1, keepdims=True) / good.sum(1, keepdims=True)


def at_views(flats: np.ndarray, places: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Linear in time between the groups of flats; `places` views were taken before each flat."""
    groups = np.unique(places)
    means = np.concatenate([mean(flats[:, places == each]) for each in groups], 1)
    position = np.interp(views, groups - 0.5, np.arange(len(groups)))
    before = position.astype(int)
    after, share = np.minimum(before + 1, len(groups) - 1), (position - before)[:, None]
    return means[:, before] + share.astype(np.float32) * (means[:, after] - means[:, before])


def changed(
    flats: np.ndarray, good: np.ndarray, levels: np.ndarray, times: np.ndarray, views: np.ndarray
) -> bool:
    """Whether the beam did between the groups of flats; if not, their pooled mean has less noise.

    `levels` are the flats' means and `views` the views', NaN where they are left out.
    """
    if len(groups := np.unique(times[good])) < 2:
        return False
    first, last = (levels[good & (times == each)].mean() for each in groups[[0, -1]])
    step, seen = np.log(last / first), views[views > 0]
    if len(groups) == 2 and abs(step) > 0.005 and len(seen):
        own = np.log(np.median(seen[-3:]) / np.median(seen[:3]))
        if abs(own) < abs(step) / 3:  # the beam changed only after the views
            return False
    parts = [np.nan_to_num(flats[:, good & (times == each)]).astype(float) for each in groups]
    whole = np.concatenate(parts, 1).mean(1)
    between = sum(p.shape[1] * np.square(p.mean(1) - whole) for p in parts) / (len(parts) - 1)
    within = sum(p.shape[1] * p.var(1) for p in parts) / max(1, good.sum() - len(parts))
    return bool(np.median(between) > 1.5 * np.median(within))


def before_and_after(levels: np.ndarray, good: np.ndarray, views: np.ndarray) -> np.ndarray | None:
    """Flats without times, whose level has one step that the views make from first to last."""
    logs, seen = np.log(levels[good]), np.log(views[views > 0])
    if len(logs) < 2 or len(seen) < 4:
        return None
    split = int(np.abs(np.diff(logs)).argmax()) + 1
    step, scatter = (
        logs[split:].mean() - logs[:split].mean(),
        logs[split:].std() + logs[:split].std(),
    )
    trend = np.polyfit(np.linspace(0, 1, len(seen)), seen, 1)[0]
    if abs(step) < 0.01 + 3 * scatter or abs(trend - step) > abs(step) / 2:
        return None
    return np.where(np.arange(len(levels)) < np.flatnonzero(good)[split], 0, len(views))
