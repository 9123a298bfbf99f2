defaults:
  - error_vs_size
  - _self_

measure: exact
