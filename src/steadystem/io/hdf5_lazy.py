"""RosettaSciIO's lazy arrays, freed of their open HDF5 file, so that others can write to it."""

import os
from collections.abc import Callable
from pathlib import Path
from threading import RLock
from typing import Any

import h5py
import numpy as np

_opening = RLock()  # so that `with_file_closed` closes nothing that another thread is reading


def with_file_closed(path: Path, read: Callable[[], Any]) -> Any:
    """The lazy signals that ``read`` gives. They open the file again for each block they read."""
    with _opening:
        before = {handle.id for handle in _handles(path)}
        try:
            return _mapped(read(), _detached)
        finally:
            for handle in _handles(path):
                if handle.valid and handle.id not in before:
                    h5py.File(h5py.h5i.get_file_id(handle)).close()


def _handles(path: Path) -> list[Any]:
    """What is open of a file. A group or a dataset holds it open after the file itself has gone."""
    kinds = h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET
    handles = h5py.h5f.get_obj_ids(types=kinds)
    return [handle for handle in handles if h5py.h5f.get_name(handle) == os.fsencode(path)]


def _detached(item: Any) -> Any:
    if not hasattr(item, "dask"):
        return item
    graph = dict(item.dask)
    for key, task in graph.items():
        source = getattr(task, "value", task)  # newer versions of Dask wrap the data in a graph
        if isinstance(source, h5py.Dataset):
            graph[key] = _Reopened(source)
    return type(item)(graph, item.name, item.chunks, meta=item)


def _mapped(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(item, change) for key, item in tree.items()}
    return [_mapped(item, change) for item in tree] if isinstance(tree, list) else change(tree)


class _Reopened:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._path, self._name = Path(dataset.file.filename).absolute(), dataset.name
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        with _opening, h5py.File(self._path, "r") as file:
            return file[self._name][index]
