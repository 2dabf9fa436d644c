"""A Dask graph under construction."""

from collections.abc import Callable, Sequence
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.base import clone_key, is_dask_collection
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

# Inputs to one task of a reduction: few enough to hold at once, and enough to keep the tree shallow.
FAN_IN = 8


class Tasks:
    """One layer of tasks, and the Dask collections that they read."""

    def __init__(self, *below: Any) -> None:
        self.layer: dict[Key, GraphNode] = {}
        self.below = list(below)

    def call(self, key: Key, function: Callable, *arguments: Any) -> TaskRef:
        self.layer[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def put(self, key: Key, value: Any) -> TaskRef:
        """Enter a value once, however many tasks use it. A lazy array arrives in them as a NumPy array."""
        if is_dask_collection(value):
            return self.refer(value)
        self.layer[key] = DataNode(key, value)
        return TaskRef(key)

    def refer(self, lazy: Any) -> TaskRef:
        self.below.append(_whole(lazy))
        return TaskRef(self.below[-1].key)

    def graph(self, name: str) -> HighLevelGraph:
        return HighLevelGraph.from_collections(name, self.layer, dependencies=self.below)

    def result(self, name: str, reference: TaskRef) -> Delayed:
        return Delayed(reference.key, self.graph(name), layer=name)


def reduce(name: str, first: Callable, merge: Callable, values: Sequence[Any]) -> Delayed:
    """Apply `first` to each value and merge the results in a tree, so that each value is freed once it is read."""
    tasks = Tasks()
    level = [tasks.call((name, 0, i), first, tasks.put((f"value-{name}", i), v)) for i, v in enumerate(values)]
    depth = 0
    while len(level) > 1:
        depth += 1
        level = [tasks.call((name, depth, i), merge, *level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
    return tasks.result(name, level[0])


def read_again(values: Sequence[Any], token: str) -> list[Delayed]:
    """Copies of lazy values that are computed anew.

    A patch needs the land and the mean, which need every chunk of the input. If both passes shared their tasks, Dask
    would hold the whole input in memory from the first to the second. `dask.graph_manipulation.clone` is meant for
    this, but does not rename the references inside `Task` objects.
    """
    values, name = [_whole(value) for value in values], f"again-{token}"
    graph = _tasks_behind(values)
    # Data that sit in the graph or on a cluster are there anyway, and stay shared.
    renamed = {key: clone_key(key, token) for key, node in graph.items() if isinstance(node, Task | Alias)}
    layer = {key: node for key, node in graph.items() if key not in renamed}
    layer |= {new: graph[old].substitute(renamed, key=new) for old, new in renamed.items()}
    copied = HighLevelGraph.from_collections(name, layer)
    return [Delayed(renamed.get(value.key, value.key), copied, layer=name) for value in values]


def is_persisted(values: Sequence[Delayed]) -> bool:
    """Whether the values need results that only a cluster holds."""
    graph = _tasks_behind(values)
    return any(
        isinstance(node, TaskRef) or any(key not in graph for key in node.dependencies) for node in graph.values()
    )


def _tasks_behind(values: Sequence[Delayed]) -> dict[Key, Any]:
    merged = HighLevelGraph.merge(*(value.dask for value in values))
    return convert_legacy_graph(dict(merged.cull({value.key for value in values})))


def _whole(value: Any) -> Delayed:
    return value if isinstance(value, Delayed) else value.rechunk(-1).to_delayed(optimize_graph=False).item()
