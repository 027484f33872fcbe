"""What a comparison's costs are made of, at the prices and under the rules in force."""

from casp_keras.evaluation.results import Results
from casp_keras.files.cells.columns import in_words


def priced_parts(result: Results) -> str:
    """Name all that adds to a cost and nothing else, as in "waiting and idle time"."""
    return in_words(list(_prices(result)) or ["nothing"])


def cost_sentences(result: Results) -> str:
    session = result.words.session
    if not (prices := _prices(result)):
        return f"Nothing in a {session} has a price."
    each = in_words([f"{price} for {part}" for part, price in prices.items()])
    return f"A {session}'s cost is made of its {priced_parts(result)}. A minute costs {each}."


def _prices(result: Results) -> dict[str, str]:
    costs = result.costs
    prices = {}
    if (column := result.rules.wait_cost) is not None:
        prices["waiting"] = f'the number in "{column}" (or {costs.wait:g} where that is blank)'
    elif costs.wait:
        prices["waiting"] = f"{costs.wait:g}"
    others = {
        "walk-ins' waiting": costs.wait * ("walk_in_wait" in result.table),
        "idle time": costs.idle,
        "overtime": costs.overtime * result.can_overrun.any(),
    }
    return prices | {part: f"{price:g}" for part, price in others.items() if price}
