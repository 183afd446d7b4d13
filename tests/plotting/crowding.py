"""Find labels that touch a neighbour, cover another panel or leave the figure."""

from itertools import combinations

from matplotlib.transforms import Bbox


def _labels(ax):
    texts = [ax.xaxis.label, ax.yaxis.label, *ax.texts, ax.title, ax._left_title]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
        texts += [tick.label1 for tick in ticks if low <= tick.get_loc() <= high]
        texts += [tick.label2 for tick in ticks if low <= tick.get_loc() <= high]
    texts += ax.get_legend().get_texts() if ax.get_legend() else []
    texts += [text for child in ax.child_axes for text in _labels(child)]
    return [text for text in texts if text.get_visible() and text.get_text()]


def crowded(figure):
    """Return the pairs that overlap, once the figure is laid out."""
    figure.draw_without_rendering()
    boxes = [(ax, t.get_text(), t.get_window_extent()) for ax in figure.axes for t in _labels(ax)]
    found = [(a[1], b[1]) for a, b in combinations(boxes, 2) if _overlap(a[2], b[2])]
    page = figure.bbox.padded(1)
    for own, text, box in boxes:
        if not (page.contains(*box.min) and page.contains(*box.max)):
            found.append((text, "the edge"))
        found += [
            (text, "a panel") for ax in figure.axes if ax is not own and _overlap(box, ax.bbox)
        ]
    return found


def _overlap(one, other):
    both = Bbox.intersection(one, other)
    return both is not None and both.width > 0 and both.height > 0.5
