# The paper: the classifier is trained on clean digits, and meets the filter only when tested.
seed_everything: 0
trainer:
  max_epochs: 10
  default_root_dir: runs/paper
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  damage: none
  batch_size: 32
model:
  filter: {preset: paper}
  learning_rate: 0.001
