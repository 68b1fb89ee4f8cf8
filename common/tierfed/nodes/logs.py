"""Log records that say which node, run and round they concern."""

import logging


class NodeLog(logging.LoggerAdapter[logging.Logger]):
    def __init__(self, node: str) -> None:
        self._context: dict[str, object] = {"node": node, "run": None, "round": None}
        super().__init__(logging.getLogger("tierfed"), self._context)

    def at(self, run: str | None, round: int | None = None) -> None:
        self._context["run"], self._context["round"] = run, round
