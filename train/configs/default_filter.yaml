# The classifier, trained through the default fill on fresh random damage.
seed_everything: 0
trainer:
  max_epochs: 20
  default_root_dir: runs/default_filter
  check_val_every_n_epoch: 5
  num_sanity_val_steps: 0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  train_damage: random
  damage: suite
  batch_size: 256
model:
  filter: default
  train_through_filter: true
  learning_rate: 0.004
  one_cycle: true
