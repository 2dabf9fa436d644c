"""A Dask graph under construction."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.base import is_dask_collection, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key
from dask.utils import key_split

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

    def copy(
        self, graph: Mapping[Key, Any], keys: Sequence[Key], token: str, shared: Container[Key] = ()
    ) -> list[TaskRef]:
        """Add copies of the tasks that lead to `keys`, except `shared` ones. Data in the graph stay shared too."""
        renamed: dict[Key, Key] = {}
        todo, suffix = list(keys), tokenize(token, keys)
        while todo:
            key = todo.pop()
            if key not in renamed and key not in shared and isinstance(graph.get(key), Task | Alias):
                renamed[key] = (f"{key_split(key)}-{suffix}", len(renamed))
                todo.extend(sorted(graph[key].dependencies, key=str))
        self.layer |= {new: graph[old].substitute(renamed, key=new) for old, new in renamed.items()}
        return [TaskRef(renamed.get(key, key)) for key in keys]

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
    values, name, tasks = [_whole(value) for value in values], f"again-{token}", Tasks()
    graph = _tasks_behind(values)
    copies = tasks.copy(graph, [value.key for value in values], token)
    tasks.layer |= {key: node for key, node in graph.items() if not isinstance(node, Task | Alias)}
    copied = tasks.graph(name)
    return [Delayed(copy.key, copied, layer=name) for copy in copies]


def all_tasks(value: Delayed) -> dict[Key, Any]:
    """Every task in the value's graph, needed for it or not."""
    return convert_legacy_graph(dict(value.dask))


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
