"""What the worlds for many bodies share: devices, random streams, resets and saved state."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from .tensor_collision import Placement

Device = torch.device | str | None
TAPE = 128  # steps' worth of random numbers sent to the device at once; more means rarer, larger uploads


def on_host(values: Any) -> np.ndarray:
    """An array, from a tensor on any device or from anything that NumPy takes."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


class Streams:
    """A NumPy generator for each body, so that body i draws what a one-body env with its seed would.

    The numbers that steps need are drawn ahead, by ``draw(generator, steps) -> (steps, k)``, onto a tape.
    """

    def __init__(self, count: int, draw: Callable[..., np.ndarray], placement: Placement) -> None:
        self._draw, self._placement = draw, placement
        self._generators = np.random.default_rng().spawn(count)
        self._tape: Tensor | None = None
        self._used, self._before_tape = 0, self._states()

    def _states(self) -> list[Any]:
        return [generator.bit_generator.state for generator in self._generators]

    def generator(self, body: int, seed: int | None = None) -> np.random.Generator:
        """A body's generator, for a draw on the host. What is left of the tape is dropped."""
        if seed is not None:
            self._generators[body] = gym.utils.seeding.np_random(seed)[0]
        self._tape, self._used = None, 0
        return self._generators[body]

    def next(self) -> Tensor:
        """The ``(B, k)`` numbers of one step."""
        if self._tape is None or self._used == TAPE:
            self._before_tape, self._used = self._states(), 0
            self._tape = self._placement.tensor(np.stack([self._draw(g, TAPE) for g in self._generators], 1))
        self._used += 1
        return self._tape[self._used - 1]

    def get_state(self) -> dict[str, Any]:
        return {"generators": self._before_tape if self._used else self._states(), "used": self._used}

    def restored(self, state: dict[str, Any]) -> Streams:
        """New streams that carry on from :meth:`get_state`."""
        streams = Streams(len(self._generators), self._draw, self._placement)
        for generator, saved in zip(streams._generators, state["generators"], strict=True):
            generator.bit_generator.state = saved
        if not 0 <= state["used"] <= TAPE:
            raise ValueError("its random stream is out of range")
        for _ in range(state["used"]):
            streams.next()
        return streams


class TensorEnv(VectorEnv):
    """Many bodies in one world, stepped in torch. A body whose episode ends is reset by its next step.

    Args:
        world: The one-body env.
        num_envs: The number of bodies.
        device: With one, tensors go in and out. With none, NumPy arrays do, and the CPU does the work.
        dtype: ``torch.float64`` by default on the CPU, and ``torch.float32`` on any other device.
        max_episode_steps: Truncates episodes, as Gymnasium's ``TimeLimit`` does.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 30,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _rows: tuple[str, ...] = ("_elapsed", "_over")  # the attributes that hold a row for each body

    def __init__(
        self,
        world: Any,
        num_envs: int,
        device: Device = None,
        dtype: torch.dtype | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if isinstance(num_envs, bool) or not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise ValueError(f"num_envs must be a whole number, 1 or more, not {num_envs!r}")
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
        if max_episode_steps is not None and max_episode_steps < 1 and max_episode_steps != -1:
            raise ValueError(f"max_episode_steps must be at least 1, or -1 for none, not {max_episode_steps}")
        self.device = None if device is None else torch.device(device)
        where = self.device or torch.device("cpu")
        self.dtype = dtype or (torch.float64 if where.type == "cpu" else torch.float32)
        self.num_envs, self.render_mode, self._world = int(num_envs), world.render_mode, world
        self._placement = Placement(where, self.dtype, self._origin())
        self._tensor = self._placement.tensor
        self.single_observation_space = _narrowed(world.observation_space, self.dtype)
        self.single_action_space = world.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._limit = math.inf if max_episode_steps in (None, -1) else max_episode_steps
        self._endless = False  # whether no episode can end, which spares a step the work of resets
        self._streams = Streams(self.num_envs, self._draw, self._placement)
        self._elapsed = self._tensor(np.zeros(self.num_envs, np.int64))
        self._over = self._tensor(np.zeros(self.num_envs, bool))

    def _origin(self) -> np.ndarray:
        return np.zeros(())

    def _draw(self, generator: np.random.Generator, steps: int) -> np.ndarray:
        """The ``(steps, k)`` random numbers that a body's next steps may need."""
        raise NotImplementedError

    def _begin(self, bodies: np.ndarray, options: dict[str, Any]) -> None:
        """Start an episode for the bodies with these indices, on the host."""
        raise NotImplementedError

    def _advance(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Move every body, restart those that are ``_over``, and return the rewards and the terminations."""
        raise NotImplementedError

    def _interrupted(self, truncated: Tensor) -> Tensor:
        """The truncations, with those that the world itself causes after a step."""
        return truncated

    def _observe(self) -> Any:
        raise NotImplementedError

    def _info(self, terminated: Tensor) -> dict[str, Tensor]:
        return {}

    @property
    def fingerprint(self) -> str:
        """That of the one-body env: neither the number of bodies nor the device makes another world."""
        return self._world.fingerprint

    def observation(self) -> Any:
        """What the bodies see now."""
        return self._out(self._observe())

    def _out(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self._out(part) for name, part in value.items()}
        return value.numpy() if self.device is None else value

    def _write(self, name: str, bodies: np.ndarray, values: Any) -> None:
        """Replace some rows of an attribute. Nothing is written in place, so what was handed out stays."""
        rows = on_host(getattr(self, name)).copy()
        rows[bodies] = values
        setattr(self, name, self._tensor(rows))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        """Start anew. Body i is seeded with ``seed + i``, or with the i-th of a list of seeds.

        ``options["reset_mask"]`` marks the bodies to reset, if not all.
        """
        options = options or {}
        mask = on_host(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} {mask.shape}")
        bodies = np.flatnonzero(mask)
        if seed is not None:
            seeds = seed if np.ndim(seed) else range(seed, seed + self.num_envs)
            if len(seeds) != self.num_envs:
                raise ValueError(
                    f"give one seed, or one for each of {self.num_envs} bodies, not {len(seeds)}"
                )
            for body in bodies.tolist():
                self._streams.generator(body, None if seeds[body] is None else operator.index(seeds[body]))
            super().reset(seed=None if seeds[0] is None else operator.index(seeds[0]))
        if len(bodies):
            self._begin(bodies, options)
            self._write("_elapsed", bodies, 0)
            self._write("_over", bodies, False)
        return self.observation(), self._out(self._info(torch.zeros_like(self._over)))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict]:
        """One tick. In a tensor, an action that is not finite counts as zero: a check would be a wait."""
        rewards, terminated = self._advance(self._checked(actions))
        if self._endless:
            truncated = torch.zeros_like(terminated)
        else:
            rewards, terminated = rewards.masked_fill(self._over, 0), terminated & ~self._over
            self._elapsed = (self._elapsed + 1).masked_fill(self._over, 0)
            truncated = self._interrupted(self._elapsed >= min(self._limit, 2**62))
            self._over = terminated | truncated
        out = self._out
        return self.observation(), out(rewards), out(terminated), out(truncated), out(self._info(terminated))

    def _checked(self, actions: Any) -> Tensor:
        if self.device is None or not isinstance(actions, Tensor):
            array = on_host(actions).astype(float)
            if not np.isfinite(array).all():
                raise ValueError(f"the actions must be finite, not {array[~np.isfinite(array)][0]}")
            actions = self._tensor(array)
        else:
            actions = actions.detach().to(dtype=self.dtype).to(self.device).nan_to_num(0.0, 0.0, 0.0)
        if actions.shape != (shape := self.action_space.shape):
            raise ValueError(f"the actions must have shape {shape}, not {tuple(actions.shape)}")
        return actions

    def get_state(self) -> dict[str, Any]:
        """All that changes as the world runs, as data that JSON holds exactly."""
        rows = {name[1:]: on_host(getattr(self, name)).tolist() for name in self._rows}
        return {**rows, "num_envs": self.num_envs, "random": self._streams.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Carry on from :meth:`get_state` of as many bodies in a world of the same :attr:`fingerprint`."""
        try:
            changes = self._restored(state)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"not a state of this world: {cause}") from error
        vars(self).update(changes)

    def _restored(self, state: dict[str, Any]) -> dict[str, Any]:
        """The attributes that a state gives, once all are known to be sound."""
        if state["num_envs"] != self.num_envs:
            raise ValueError(f"it holds {state['num_envs']} bodies, not {self.num_envs}")
        changes: dict[str, Any] = {"_streams": self._streams.restored(state["random"])}
        for name in self._rows:
            present = on_host(getattr(self, name))
            rows = np.array(state[name[1:]], present.dtype)
            if rows.shape != present.shape or not np.isfinite(rows).all():
                raise ValueError(f"its {name[1:]} must be finite, of shape {present.shape}")
            changes[name] = self._tensor(rows)
        return changes


def _narrowed(space: Any, dtype: torch.dtype) -> gym.Space:
    """A space of observations, in float32 if that is what they are computed in."""
    if dtype == torch.float64:
        return space
    if isinstance(space, gym.spaces.Dict):
        return gym.spaces.Dict([(name, _narrowed(part, dtype)) for name, part in space.items()])
    return gym.spaces.Box(space.low.astype(np.float32), space.high.astype(np.float32))


def one_or_many(make: Callable[..., Any], **options: Any) -> Any:
    """The one-body env ``make(**options)`` or, with ``num_envs`` among the options, its vector env."""
    many = {n: options.pop(n) for n in ("num_envs", "device", "dtype", "max_episode_steps") if n in options}
    if many.get("num_envs") is not None:
        options.pop("disable_env_checker", None)  # gym.make_vec passes on what was meant for gym.make
        world = make(**options)
        return world.vector_class(world, **many)
    if given := [name for name, value in many.items() if value is not None]:
        raise ValueError(f"{given[0]} is for many bodies: give num_envs too, to load_maze or gym.make_vec")
    return make(**options)
