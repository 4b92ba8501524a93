# For test and predict. The model comes from --ckpt_path.
trainer:
  default_root_dir: runs/test
  logger: false
data:
  damage: rows:12
