"""`python -m experiments experiment=NAME [tiny=true] [out=FOLDER]`: write NAME.csv and NAME.png."""

import time
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_method
from omegaconf import DictConfig, OmegaConf


def run(name: str, settings: Any, tiny: bool, out: Path) -> None:
    arguments: Any = OmegaConf.to_container(settings, resolve=True)
    small, function = arguments.pop("tiny"), get_method(arguments.pop("_target_"))
    started = time.perf_counter()
    result = function(**(arguments | small if tiny else arguments))
    out.mkdir(parents=True, exist_ok=True)
    result.table.to_csv(out / f"{name}.csv", index=False)
    result.figure.savefig(out / f"{name}.png", dpi=110)
    print(result.summary)
    print(f"Wrote {name}.csv and {name}.png to {out} in {time.perf_counter() - started:.0f} s")


@hydra.main(config_path="conf", config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    run(HydraConfig.get().runtime.choices["experiment"], config.experiment, config.tiny, Path(config.out))


if __name__ == "__main__":
    main()
