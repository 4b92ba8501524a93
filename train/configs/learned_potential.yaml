# The potential is learned through a classifier that stays as it is: give --weights a checkpoint of
# paper.yaml. A potential runs in tensor code, so four long steps stand in for the paper's sixty.
seed_everything: 0
trainer:
  max_steps: 200
  default_root_dir: runs/learned_potential
  limit_val_batches: 0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  train_damage: random
  damage: suite
  batch_size: 64
model:
  filter: {preset: paper, potential: learned, steps: [2, 2], dt: [0.6, 2.4]}
  train_through_filter: true
  frozen: true
  learning_rate: 0.1
  one_cycle: true
