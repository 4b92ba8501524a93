# A ResNet on images of your own, trained through the default fill. Give --data.folder and
# --model.classifier.init_args.num_classes.
seed_everything: 0
trainer:
  max_epochs: 20
  default_root_dir: runs/folder
  check_val_every_n_epoch: 5
  num_sanity_val_steps: 0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  train_damage: random
  damage: suite
  batch_size: 32
  validation_share: 0.1
model:
  classifier: {class_path: torchvision.models.resnet18}
  filter: default
  train_through_filter: true
  learning_rate: 0.002
  one_cycle: true
